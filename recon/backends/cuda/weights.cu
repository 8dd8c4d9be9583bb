// Kernels that weigh the data and the priors between rounds.

// weight = T trust |trust|^3 / (max(light, 0) + faint); trust = |trust|; light /= T
KERNEL weigh_coarse(
    Indices places, In transmission, int columns, Out light, Out trust, Out weight, float dark,
    float significant, float faint, Out sums) {
    enum { BRIGHT, SQUARES, DARK, WHOLE, CLIPPED, SUMS };
    const int tile = blockIdx.x;
    const float passed = transmission[entry_of(places, tile, columns)];
    float found[SUMS] = {};
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        const float value = light[at], sign = trust[at], share = fabsf(sign), seen = value * share;
        weight[at] = passed * sign * share * share * share / (fmaxf(value, 0.0f) + faint);
        trust[at] = share;
        light[at] = value / passed;
        if (seen > significant) found[BRIGHT] += seen, found[SQUARES] += seen * seen;
        if (share > TRUSTED) found[WHOLE] += 1.0f, found[DARK] += value < dark;
        if (sign < 0.0f) found[CLIPPED] += seen;
    }
    write_sums(found, sums);
}

// left = T (light trust - (1 + model_error) predicted)
// predicted = [left is significant] - [T light is dark and trusted]
KERNEL cast_ballots(
    Indices places, In transmission, int columns, In light, In trust, float dark,
    float significant, float model_error, Out predicted, Out sums) {
    const int tile = blockIdx.x;
    const float passed = transmission[entry_of(places, tile, columns)];
    float unexplained[1] = {};
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        const float value = light[at] * passed;
        const float left = value * trust[at] - predicted[at] * (passed * (1.0f + model_error));
        if (left > significant) unexplained[0] += left;
        predicted[at] = (left > significant) - (value < dark && trust[at] > TRUSTED);
    }
    write_sums(unexplained, sums);
}

// A box of three taps, twice over, on values that lie `stride` apart round `middle`.
__device__ __forceinline__ float box_twice(const float* middle, int stride) {
    const auto pair = [=](int i) { return middle[-i * stride] + middle[i * stride]; };
    return (3.0f * middle[0] + 2.0f * pair(1) + pair(2)) * (1.0f / 9.0f);
}

// The priors of `Ghosts`.
KERNEL reweight_coarse(
    Indices places, TABLE_PARAMETERS, In estimate, In sums, In copies, In place_penalty, float l1,
    float half_lit, float body, float ridge_share, float near_share, float lone, float relief,
    float least_size, float smoothing, Out penalty, Out tv, Out size) {
    constexpr int SIDE = 3 * TILE, LINES = 8;
    constexpr int STEPS[LINES][2] = {
        {0, 3}, {1, 3}, {2, 2}, {3, 1}, {3, 0}, {3, -1}, {2, -2}, {1, -3}};  // `LINE_STEPS`
    __shared__ float window[SIDE * SIDE], nearest[(TILE + 4) * TILE];
    const int tile = blockIdx.x, row = places[2 * tile], column = places[2 * tile + 1];
    read_window(estimate, TABLE, (row - 1) * TILE, (column - 1) * TILE, SIDE, SIDE, window, SIDE);
    __syncthreads();
    for (int line = threadIdx.y; line < TILE + 4; line += TILE / STRIP) {
        const float* middle = window + (TILE - 2 + line) * SIDE + TILE + threadIdx.x;
        nearest[line * TILE + threadIdx.x] = box_twice(middle, 1);
    }
    __syncthreads();

    float wide = 0.0f;
    for (int down = -1; down <= 1; ++down) {
        for (int across = -1; across <= 1; ++across) {
            const int slot = TABLE.slot(row + down, column + across);
            if (slot) wide += sums[2 * (slot - 1)] * ((down ? 1 : 2) * (across ? 1 : 2));
        }
    }
    wide /= 16 * AREA;
    const float speck = 1.0f / (1.0f + wide * wide / (lone * lone)), power = 1.0f - speck * relief;
    const float strength = l1 * place_penalty[row * columns + column];
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i), y = threadIdx.y * STRIP + i;
        const float* middle = window + (TILE + y) * SIDE + TILE + threadIdx.x;
        float best = 0.0f, every = 0.0f;
#pragma unroll
        for (int line = 0; line < LINES; ++line) {
            float along = 0.0f;
#pragma unroll
            for (int k = -4; k <= 4; ++k) {
                along += fminf(middle[k * (STEPS[line][0] * SIDE + STEPS[line][1])], body);
            }
            best = fmaxf(best, along);
            every += along;
        }
        const float ridge = (best - every * (1.0f / LINES)) * (1.0f / 9.0f);
        const float local = box_twice(nearest + (y + 2) * TILE + threadIdx.x, TILE);
        const float support = ridge_share * ridge + (speck * speck + near_share) * local;
        const float lit = support + near_share * wide + half_lit;
        penalty[at] = strength * exp2f(power * log2f(fmaxf(copies[at], 1.0f))) / lit;
        tv[at] = smoothing;
        size[at] = local + least_size;
    }
}

// The priors of `Texture`.
KERNEL reweight_fine(
    Indices places, TABLE_PARAMETERS, In estimate, float l1, float l1_half, float smoothing,
    float tv_half, Out penalty, Out tv, Out size) {
    const int tile = blockIdx.x;
    const Patch patch =
        read_patch(estimate, TABLE, strip_y(places, tile) - 1, strip_x(places, tile) - 1);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        float sum = 0.0f;
#pragma unroll
        for (int tap = 0; tap < 9; ++tap) sum += patch.at[i + tap / 3][tap % 3];
        const int at = strip_index(tile, i);
        const float local = fabsf(sum) * (1.0f / 9.0f);
        penalty[at] = l1 / (local + l1_half);
        tv[at] = smoothing / (local + tv_half);
        size[at] = local + tv_half;
    }
}
