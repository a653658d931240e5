/* The ceiling for an unprivileged scanner: one fixed payload to COUNT addresses of 10/8, and nothing else. */
#define _GNU_SOURCE
#include <netinet/in.h>
#include <stdlib.h>
#include <sys/socket.h>

enum { BATCH = 256 };

int main(int argc, char **argv) {
    static char payload[512];
    static struct sockaddr_in to[BATCH];
    static struct mmsghdr messages[BATCH];
    if (argc != 3) return 2;
    long count = atol(argv[1]);
    struct iovec data = {payload, atoi(argv[2])};
    int fd = socket(AF_INET, SOCK_DGRAM, 0);
    for (int i = 0; i < BATCH; i++) {
        to[i] = (struct sockaddr_in){.sin_family = AF_INET, .sin_port = htons(53)};
        messages[i].msg_hdr =
            (struct msghdr){.msg_name = &to[i], .msg_namelen = sizeof to[i], .msg_iov = &data, .msg_iovlen = 1};
    }
    for (long done = 0, sent; done < count; done += sent) {
        int size = count - done < BATCH ? count - done : BATCH;
        for (int i = 0; i < size; i++) to[i].sin_addr.s_addr = htonl(10 << 24 | ((done + i) * 2654435761u & (count - 1)));
        if ((sent = sendmmsg(fd, messages, size, 0)) <= 0) return 1;
    }
    return 0;
}
