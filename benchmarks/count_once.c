/* Reads IPv4 addresses, one a line. Prints how many there were and how many were repeats, and writes
   for each /24 the number of its addresses that came, as 16 bits, to the file that is named. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

int main(int argc, char **argv) {
    static char text[1 << 16];
    static uint32_t batch[1 << 14];
    uint64_t *seen = aligned_alloc(1 << 21, 1 << 29), count = 0, repeats = 0;
    uint32_t address = 0, octet = 0;
    if (argc != 2 || !seen) return 1;
    madvise(seen, 1 << 29, MADV_HUGEPAGE);
    for (uint32_t i = 0; i < 1 << 26; i++) seen[i] = 0;
    for (ssize_t size; (size = read(0, text, sizeof text)) > 0;) {
        int held = 0;
        for (ssize_t i = 0; i < size; i++) {
            uint32_t digit = text[i] >= '0';
            address = digit ? address : address << 8 | octet;
            octet = digit * (10 * octet + text[i] - '0');
            batch[held] = address;
            held += text[i] == '\n';
        }
        for (int i = 0; i < held; i++) {
            repeats += seen[batch[i] >> 6] >> (batch[i] & 63) & 1;
            seen[batch[i] >> 6] |= 1ULL << (batch[i] & 63);
        }
        count += held;
    }
    FILE *out = fopen(argv[1], "wb");
    for (uint32_t subnet = 0; subnet < 1 << 24; subnet++) {
        uint16_t came = 0;
        for (int i = 0; i < 4; i++) came += __builtin_popcountll(seen[4 * subnet + i]);
        fwrite(&came, sizeof came, 1, out);
    }
    printf("%lu %lu\n", count, repeats);
    return fclose(out);
}
