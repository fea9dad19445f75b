/* The particle system for the Gaussian walk on one core, in float32: a measure of the machine.
   It has a cheap generator, and keeps no families, status or error bar. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

/* A 32-bit integer hash of a counter, mapped into (0, 1). */
static inline float uniform(uint32_t counter, uint32_t stream) {
    uint32_t h = counter * 0x9E3779B1u + stream;
    h = (h ^ (h >> 16)) * 0x85EBCA6Bu ^ stream;
    h = (h ^ (h >> 13)) * 0xC2B2AE35u;
    return ((int32_t)((h ^ (h >> 16)) >> 9) + 0.5f) * 0x1p-23f;
}

/* n must be even. */
double walk(int seed, int n, int n_steps, float alpha, float above) {
    float *restrict x = calloc(n, sizeof(float)), *restrict parent = calloc(n, sizeof(float));
    float *restrict weight = malloc(n * sizeof(float));
    int *restrict marks = malloc((n + 2) * sizeof(int));
    double log_z = 0, estimate = 0;
    srandom(seed + 1);
    for (int t = 0; t < n_steps; t++) {
        double total = 0;
        for (int i = 0; i < n; i++) weight[i] = expf(alpha * (x[i] - parent[i]));
        for (int i = 0; i < n; i++) total += weight[i];
        log_z += log(total / n);

        /* Systematic selection with no branch: mark where each particle's slots end. */
        double end = random() / (RAND_MAX + 1.0), scale = n / total;
        for (int i = 0; i <= n; i++) marks[i] = 0;
        for (int i = 0; i < n - 1; i++) marks[(int)(end += weight[i] * scale)] = i + 1;
        for (int i = 0, from = 0; i < n; i++) {
            from = marks[i] > from ? marks[i] : from;
            parent[i] = x[from];
        }

        uint32_t radius_stream = random(), angle_stream = random();
        for (int i = 0, half = n / 2; i < half; i++) {
            float radius = sqrtf(-2 * logf(uniform(i, radius_stream)));
            float angle = 6.2831853f * uniform(i, angle_stream);
            x[i] = parent[i] + radius * cosf(angle);
            x[i + half] = parent[i + half] + radius * cosf(angle - 1.5707963f);
        }
    }
    for (int i = 0; i < n; i++) estimate += x[i] >= above ? expf(log_z - alpha * parent[i]) : 0;
    free(x), free(parent), free(weight), free(marks);
    return estimate / n;
}
