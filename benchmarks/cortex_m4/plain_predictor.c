/*
 * The baseline: the scheduled predictor as one would write it by hand, with plain loops. It uses the
 * companion form and clamps the gap, but checks no input and reports nothing.
 * embedded.py writes law.h, with the struct, ORDER, FIRST_GAP, LAST_GAP and the arrays a, b and gains.
 */
#include "law.h"

void law_init(law_t *self)
{
    for (int i = 0; i < ORDER; ++i) {
        self->Y[i] = self->U[i] = 0.0f;
    }
    self->gap = 0;
}

float law_step(law_t *self, float u, bool measured, float y)
{
    float next = 0.0f;

    for (int i = ORDER - 1; i > 0; --i) {
        self->U[i] = self->U[i - 1];
    }
    self->U[0] = u;
    for (int i = 0; i < ORDER; ++i) {
        next += a[i] * self->Y[i] + b[i] * self->U[i];
    }
    for (int i = ORDER - 1; i > 0; --i) {
        self->Y[i] = self->Y[i - 1];
    }
    self->Y[0] = next;
    if (self->gap < LAST_GAP) {
        ++self->gap;
    }
    if (measured) {
        const int row = self->gap < FIRST_GAP ? 0 : self->gap - FIRST_GAP;
        const float error = y - self->Y[0];

        for (int i = 0; i < ORDER; ++i) {
            self->Y[i] += gains[row][i] * error;
        }
        self->gap = 0;
    }
    return self->Y[0];
}
