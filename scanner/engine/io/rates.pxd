# When a probe may leave. Both limits are virtual schedules: `due` is the time of the next probe.

from libc.stdint cimport uint32_t


cdef enum:
    # Subnets that share a slot share one cap, which errs toward sending less.
    SUBNET_SLOTS = 1 << 18


cdef struct Pacer:
    double gap  # 0 is no limit
    double due
    double subnet_gap
    double subnet_burst  # in seconds
    double* subnet_due


cdef inline void set_rates(Pacer* pacer, double rate, double subnet_rate) noexcept nogil:
    # A random order puts a subnet's probes close together now and then. A small burst lets them
    # pass, and is taken out of the steady rate so that no second holds more than the cap.
    cdef double burst = <long>(subnet_rate / 20)
    pacer.gap = 1 / rate if rate else 0
    pacer.subnet_gap = 1 / (subnet_rate - burst) if subnet_rate else 0
    pacer.subnet_burst = burst * pacer.subnet_gap


cdef inline double admit(Pacer* pacer, uint32_t address, double now) noexcept nogil:
    """0 if the probe may leave, which books it; else the seconds to wait."""
    cdef double* subnet = &pacer.subnet_due[address >> 8 & SUBNET_SLOTS - 1]
    if pacer.due > now:
        return pacer.due - now
    if pacer.subnet_gap:
        if subnet[0] - pacer.subnet_burst > now:
            return subnet[0] - pacer.subnet_burst - now
        subnet[0] = max(subnet[0], now) + pacer.subnet_gap
    if pacer.gap:
        # A short stall is made up for; a long one must not turn into a burst.
        pacer.due = (max(pacer.due, now - 0.05) if pacer.due else now) + pacer.gap
    return 0


cdef inline void refund(Pacer* pacer, uint32_t address) noexcept nogil:
    """Takes back the booking of a probe that could not leave."""
    pacer.due -= pacer.gap
    pacer.subnet_due[address >> 8 & SUBNET_SLOTS - 1] -= pacer.subnet_gap
