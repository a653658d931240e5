/* Sends each query back as its own response, in batches: the most that dnsperf can show for any server. */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <stdio.h>
#include <sys/socket.h>

enum { BATCH = 64 };

int main(void) {
    static unsigned char wire[BATCH][512];
    static struct sockaddr_in peers[BATCH];
    static struct iovec data[BATCH];
    static struct mmsghdr messages[BATCH];
    struct sockaddr_in own = {AF_INET, htons(53), {htonl(INADDR_LOOPBACK)}};
    int fd = socket(AF_INET, SOCK_DGRAM, 0), buffer = 1 << 22;
    setsockopt(fd, SOL_SOCKET, SO_RCVBUF, &buffer, sizeof buffer);
    if (bind(fd, (struct sockaddr *)&own, sizeof own)) return 1;
    fputs("listening\n", stderr);
    for (;;) {
        for (int i = 0; i < BATCH; i++) {
            data[i] = (struct iovec){wire[i], sizeof wire[i]};
            messages[i].msg_hdr = (struct msghdr){&peers[i], sizeof peers[i], &data[i], 1};
        }
        int count = recvmmsg(fd, messages, BATCH, MSG_WAITFORONE, NULL);
        for (int i = 0; i < count; i++) {
            wire[i][2] |= 0x80;
            data[i].iov_len = messages[i].msg_len;
        }
        if (count < 0 || sendmmsg(fd, messages, count, 0) != count) return 1;
    }
}
