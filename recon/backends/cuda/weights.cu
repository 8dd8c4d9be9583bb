// Kernels that weigh the data and the priors between rounds.

// weight = T trust |trust|^3 / (max(light, 0) + faint); trust = |trust|; light /= T
__global__ void weigh_coarse(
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
__global__ void cast_ballots(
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

// A box of three taps, twice and four times over, on values that lie `stride` apart round `middle`.
__device__ __forceinline__ float box_twice(const float* middle, int stride) {
    const auto pair = [=](int i) { return middle[-i * stride] + middle[i * stride]; };
    return (3.0f * middle[0] + 2.0f * pair(1) + pair(2)) * (1.0f / 9.0f);
}
__device__ __forceinline__ float box_four_times(const float* middle, int stride) {
    const auto pair = [=](int i) { return middle[-i * stride] + middle[i * stride]; };
    const float sum = 19.0f * middle[0] + 16.0f * pair(1) + 10.0f * pair(2) + 4.0f * pair(3);
    return (sum + pair(4)) * (1.0f / 81.0f);
}

// The priors of `Ghosts`.
__global__ void reweight_coarse(
    Indices places, TABLE_PARAMETERS, In estimate, In sums, In copies, In place_penalty, float l1,
    float half_lit, float wide_share, float wide_limit, float half_body, float speck_power,
    float body_power, float least_size, float smoothing, Out penalty, Out tv, Out size) {
    constexpr int REACH = 4, SIDE = TILE + 2 * REACH;
    __shared__ float window[SIDE * SIDE], nearest[SIDE * TILE], surroundings[SIDE * TILE];
    const int tile = blockIdx.x, row = places[2 * tile], column = places[2 * tile + 1];
    read_window(
        estimate, TABLE, row * TILE - REACH, column * TILE - REACH, SIDE, SIDE, window, SIDE);
    __syncthreads();
    for (int line = threadIdx.y; line < SIDE; line += TILE / STRIP) {
        const float* middle = window + line * SIDE + REACH + threadIdx.x;
        nearest[line * TILE + threadIdx.x] = box_twice(middle, 1);
        surroundings[line * TILE + threadIdx.x] = box_four_times(middle, 1);
    }
    __syncthreads();

    float wide = 0.0f;
    for (int down = -1; down <= 1; ++down) {
        for (int across = -1; across <= 1; ++across) {
            const int slot = TABLE.slot(row + down, column + across);
            if (slot) wide += sums[2 * (slot - 1)] * ((down ? 1 : 2) * (across ? 1 : 2));
        }
    }
    wide = fminf(wide / (16 * AREA), wide_limit);
    const float power = speck_power + (body_power - speck_power) * wide / (wide + half_body);
    const float strength = l1 * place_penalty[row * columns + column];
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        const int middle = (REACH + threadIdx.y * STRIP + i) * TILE + threadIdx.x;
        const float lit = box_four_times(surroundings + middle, TILE) + wide_share * wide + half_lit;
        penalty[at] = strength * exp2f(power * log2f(fmaxf(copies[at], 1.0f))) / lit;
        tv[at] = smoothing;
        size[at] = box_twice(nearest + middle, TILE) + least_size;
    }
}

// The priors of `Texture`.
__global__ void reweight_fine(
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
