"""Stands in for every address of 127/8, and notes when each probe came."""

import socket
import struct
import threading

import dns.message
import dns.rrset

from dnsurvey.protocol.addresses import Endpoint, ipv4_text
from dnsurvey.protocol.probe import ProbeKey, target_in
from dnsurvey.transport.sockets import receive_drops, udp_socket

from .commands import sql

IP_PKTINFO, SO_TIMESTAMPNS = 8, 35
PORT = 5300


class Sink:
    def __init__(self, reply=None, port=PORT):
        self.times, self.targets = [], []
        self.reply = reply
        self._socket = udp_socket(Endpoint("0.0.0.0", port))
        self._socket.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._socket.settimeout(0.1)
        self._stopping = False
        self._thread = threading.Thread(target=self._listen)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stopping = True
        self._thread.join()
        drops = receive_drops(self._socket)
        self._socket.close()
        assert drops == 0

    def _listen(self):
        while True:
            try:
                wire, extras, _, peer = self._socket.recvmsg(2048, 256)
            except TimeoutError:
                if self._stopping:
                    return
                continue
            data = {kind: value for _, kind, value in extras}
            seconds, nanoseconds = struct.unpack("qq", data[SO_TIMESTAMPNS])
            target = socket.inet_ntoa(data[IP_PKTINFO][8:])
            self.times.append(seconds + nanoseconds / 1e9)
            self.targets.append(target)
            for source, reply in self.reply(target, wire) if self.reply else ():
                local = struct.pack("i4s4x", 0, socket.inet_aton(source))
                self._socket.sendmsg([reply], [(socket.IPPROTO_IP, IP_PKTINFO, local)], 0, peer)


def scan_arguments(db, targets, *more):
    return ["scan", targets, "--zone", "probe.example", "--port", PORT, "--allow-reserved", "--db", db, *more]


def busiest_second(times):
    ordered, start, most = sorted(times), 0, 0
    for end, moment in enumerate(ordered):
        while moment - ordered[start] >= 1:
            start += 1
        most = max(most, end - start + 1)
    return most


def answering(db, opened, refusing=()):
    def reply(target, wire):
        query = dns.message.from_wire(wire)
        name, response = query.question[0].name, dns.message.make_response(query)
        key, named = ProbeKey(sql(db, "SELECT key FROM scans ORDER BY id DESC")[0][0]), target_in(name[0].decode())
        attempt = next(attempt for attempt in range(16) if key.label(named, attempt) == name[0].decode())
        response.answer = [dns.rrset.from_text(name, 1, "IN", "A", ipv4_text(key.answer(named, attempt)))]
        response.answer *= target not in refusing
        response.set_rcode(5 * (target in refusing))
        return [(target, response.to_wire())] * (target in opened or target in refusing)

    return Sink(reply)
