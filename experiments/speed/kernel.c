/* The yardstick for the likelihood kernel: out[k] = sum_i t[i] exp(z[i] . beta[, k]).
   Compile with -DP=<number of coefficients>. */
#include <math.h>

void expected_events(int rows, int particles, const float *restrict z, const float *restrict t,
                     const float *restrict beta, float *restrict out) {
    for (int k = 0; k < particles; k++) out[k] = 0;
    for (int i = 0; i < rows; i++) {
#pragma omp simd
        for (int k = 0; k < particles; k++) {
            float predictor = 0;
            for (int c = 0; c < P; c++) predictor += z[i * P + c] * beta[c * particles + k];
            out[k] += t[i] * expf(predictor);
        }
    }
}
