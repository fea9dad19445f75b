/* A simulator that knows nothing of jaxips: one step of the Gaussian walk.
 *
 *     walk SEED INPUT OUTPUT
 *
 * A restart file holds the position, as text.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

/* A uniform number in (0, 1), from the generator SplitMix64. */
static double uniform(uint64_t *state) {
    uint64_t z = *state += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return ldexp(((z ^ z >> 31) >> 12) + 0.5, -52);
}

int main(int argc, char **argv) {
    if (argc != 4) {
        fputs("usage: walk SEED INPUT OUTPUT\n", stderr);
        return 2;
    }
    double position;
    FILE *input = fopen(argv[2], "r");
    if (!input || fscanf(input, "%lf", &position) != 1) {
        fprintf(stderr, "no position in %s\n", argv[2]);
        return 1;
    }
    fclose(input);

    uint64_t state = strtoull(argv[1], NULL, 10);
    double radius = sqrt(-2 * log(uniform(&state)));
    position += radius * cos(2 * acos(-1) * uniform(&state));

    FILE *output = fopen(argv[3], "w");
    if (!output || fprintf(output, "%.17g\n", position) < 0 || fclose(output)) {
        perror(argv[3]);
        return 1;
    }
    return 0;
}
