// Kernels that shift and sum tiles: the solver's inner loop.
//
// Sharp copies need no shared memory and no barrier. A wider kernel filters a window that the block
// has copied into shared memory, whose size each launch chooses, so narrow kernels keep more blocks
// on a multiprocessor. Whatever decides on a barrier depends on the tile alone.

extern __shared__ float filter_window[];

// As `window_bytes` in kernels.py. It puts the two strips of a warp on different banks.
__device__ __forceinline__ int window_stride(int width) { return (width + 3) / 8 * 8 + 4; }

// sums(y, x) += sum over i, j of taps[i * tap_stride + j] pool((top, left) + (y, x) + (i, j)),
// with j within each row's span if there are any
__device__ __forceinline__ void add_filtered(
    In pool, const Table& table, int top, int left, const float* taps, int height, int width,
    int tap_stride, Indices spans, Strip& sums) {
    const int stride = window_stride(TILE + width - 1);
    __syncthreads();  // the window's last user has finished, and shared taps are written
    const bool lit = read_window(
        pool, table, top, left, TILE + height - 1, TILE + width - 1, filter_window, stride);
    if (!__syncthreads_or(lit)) return;
    for (int i = 0; i < height; ++i) {
        const float* line = filter_window + (threadIdx.y * STRIP + i) * stride + threadIdx.x;
        const int end = spans ? spans[2 * i + 1] : width;
        for (int j = spans ? spans[2 * i] : 0; j < end; ++j) {
            const float tap = taps[i * tap_stride + j];
#pragma unroll
            for (int y = 0; y < STRIP; ++y) sums[y] += tap * line[y * stride + j];
        }
    }
}

struct Stencil {
    Indices places;
    Table table;
    Indices boxes;
    In taps;
    In kernels;
    Indices spans;
    int height, width;  // of `kernels`: zero for sharp copies

    // sums = the terms `links` of stencil(source), on one tile
    __device__ __forceinline__ void apply(
        int tile, unsigned long long links, In source, Strip& sums) const {
#pragma unroll
        for (int i = 0; i < STRIP; ++i) sums[i] = 0.0f;
        for (; links; links &= links - 1) {
            const int k = __ffsll(links) - 1;
            const int* box = boxes + 4 * k;
            if (height) {
                add_filtered(source, table, places[2 * tile] * TILE + box[0],
                             places[2 * tile + 1] * TILE + box[1], kernels + k * height * width,
                             box[2], box[3], width, spans + 2 * k * height, sums);
            } else {
                const int y = strip_y(places, tile) + box[0], x = strip_x(places, tile) + box[1];
                add_sharp(read_patch(source, table, y, x), taps + 6 * k, sums);
            }
        }
    }

    static __device__ __forceinline__ void add_sharp(const Patch& patch, In down, Strip& sums) {
        const float* across = down + 3;
        float lines[STRIP + 2];
#pragma unroll
        for (int i = 0; i < STRIP + 2; ++i) {
            const float(&line)[3] = patch.at[i];
            lines[i] = line[0] * across[0] + line[1] * across[1] + line[2] * across[2];
        }
#pragma unroll
        for (int i = 0; i < STRIP; ++i) {
            sums[i] += lines[i] * down[0] + lines[i + 1] * down[1] + lines[i + 2] * down[2];
        }
    }
};

#define STENCIL_PARAMETERS                                                                      \
    Indices places, const unsigned long long* __restrict__ links, TABLE_PARAMETERS, Indices boxes, \
        In taps, In kernels, Indices spans, int height, int width
#define STENCIL (Stencil{places, TABLE, boxes, taps, kernels, spans, height, width})

// out = stencil(source)
KERNEL gather(STENCIL_PARAMETERS, In source, Out out) {
    const int tile = blockIdx.x;
    Strip sums;
    STENCIL.apply(tile, links[tile], source, sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) out[strip_index(tile, i)] = sums[i];
}

// out = |weight| (stencil(source) - data), at most zero where weight is negative
KERNEL misfit(STENCIL_PARAMETERS, In source, In data, bool has_data, In weight, Out out) {
    const int tile = blockIdx.x;
    if (!links[tile]) return;
    Strip sums;
    STENCIL.apply(tile, links[tile], source, sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        float value = sums[i];
        if (has_data) {
            value -= data[at];
            if (weight[at] < 0.0f) value = fminf(value, 0.0f);
        }
        out[at] = value * fabsf(weight[at]);
    }
}

// -div(grad x / sqrt(|grad x|^2 + knee^2)) at patch.at[i][1], with forward differences
__device__ __forceinline__ float variation_slope(const Patch& patch, int i, float knee) {
    const auto& x = patch.at;
    const auto scale = [knee](float down, float across) {
        return rsqrtf(down * down + across * across + knee * knee);
    };
    const float down = x[i + 1][1] - x[i][1], across = x[i][2] - x[i][1];
    const float from_above = x[i][1] - x[i - 1][1], from_left = x[i][1] - x[i][0];
    return from_above * scale(from_above, x[i - 1][2] - x[i - 1][1])
         + from_left * scale(x[i + 1][0] - x[i][0], from_left)
         - (down + across) * scale(down, across);
}

// sums += a tile of a pool through a centred kernel of side x side taps
__device__ __forceinline__ void add_normal(
    In pool, const Table& table, Indices place, const float* normal, int side, Strip& sums) {
    const int top = place[0] * TILE - side / 2, left = place[1] * TILE - side / 2;
    add_filtered(pool, table, top, left, normal, side, side, side, nullptr, sums);
}

// slope = stencil(residual) + curvature normal(estimate) - target + tv variation_slope
// previous = shrink(estimate + momentum (estimate - previous) - s slope, s penalty); s = stride step
KERNEL descend(
    STENCIL_PARAMETERS, In residual, In curvature, In target, In normals, int side,
    Indices own_slots, int own_rows, int own_columns, In estimate, Out previous,
    In step, In penalty, In tv, float momentum, float stride, float knee, bool non_negative) {
    const int tile = blockIdx.x;
    const Table own{own_slots, own_rows, own_columns};
    Strip slopes, filtered = {};
    STENCIL.apply(tile, links[tile], residual, slopes);
    const int top = strip_y(places, tile) - 1, left = strip_x(places, tile) - 1;
    const Patch patch = read_patch(estimate, own, top, left);
    const float* normal = normals + tile * side * side;
    if (side == 3) {  // sharp copies: the patch holds all that their kernel reads
#pragma unroll
        for (int tap = 0; tap < 9; ++tap) {
#pragma unroll
            for (int i = 0; i < STRIP; ++i) {
                filtered[i] += normal[tap] * patch.at[i + tap / 3][tap % 3];
            }
        }
    } else if (side) {
        add_normal(estimate, own, places + 2 * tile, normal, side, filtered);
    }
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        float slope = slopes[i] + tv[at] * variation_slope(patch, i + 1, knee);
        if (side) slope += curvature[at] * filtered[i] - target[at];
        const float now = patch.at[i + 1][1], length = stride * step[at];
        const float moved = now + momentum * (now - previous[at]) - length * slope;
        const float shrink = length * penalty[at];
        float next = fmaxf(moved - shrink, 0.0f);
        if (!non_negative) next += fminf(moved + shrink, 0.0f);
        previous[at] = next;
    }
}

// step = 1 / max(stencil(residual) / size + curvature + 8 tv / knee, 1e-12)
KERNEL choose_steps(
    STENCIL_PARAMETERS, In residual, In curvature, bool folded, In size, In tv, float knee,
    Out step) {
    const int tile = blockIdx.x;
    Strip sums;
    STENCIL.apply(tile, links[tile], residual, sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        const float bound = sums[i] / size[at] + tv[at] * (8.0f / knee);
        step[at] = 1.0f / fmaxf(folded ? bound + curvature[at] : bound, 1e-12f);
    }
}

// light /= T; weight *= T^2 / (1 + shot T max(predicted, 0)); out is as in misfit
KERNEL weigh_fine(
    STENCIL_PARAMETERS, In source, In transmission, int data_columns, Out light, Out weight,
    float shot, Out out, int* __restrict__ own_slots, int* __restrict__ shared_slots,
    unsigned long long* __restrict__ shared_links) {
    const int tile = blockIdx.x, entry = entry_of(places, tile, data_columns);
    const unsigned long long terms = links[tile];
    const float passed = transmission[entry];
    Strip predicted;
    STENCIL.apply(tile, terms, source, predicted);
    bool clipped = false;
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        clipped |= weight[at] < 0.0f;
        light[at] /= passed;
        weight[at] *= passed * passed / (1.0f + shot * passed * fmaxf(predicted[i], 0.0f));
        const float excess = predicted[i] - light[at];
        out[at] = fabsf(weight[at]) * (weight[at] < 0.0f ? fminf(excess, 0.0f) : excess);
    }
    const bool shared = __syncthreads_or(clipped) || (terms & (terms - 1));
    if (thread_number()) return;
    (shared ? shared_slots : own_slots)[entry] = tile + 1;
    shared_links[tile] = shared ? terms : 0;
}

// curvature = sum over k of n_k = sqrt(sum of normals[k]) term_k(weight)
// blend = the mean of normals[k] / its sum, weighted by the sum of n_k
// target = curvature blend(estimate) - stencil(residual)
KERNEL fold(
    STENCIL_PARAMETERS, In residual, In weight, In normals, int side, Indices own_slots,
    int own_rows, int own_columns, In estimate, Out curvature, Out target, Out blends) {
    __shared__ float blend[WIDEST_NORMAL * WIDEST_NORMAL];  // a thread keeps every THREADS-th tap
    const int tile = blockIdx.x, count = side * side, thread = thread_number();
    for (int tap = thread; tap < count; tap += THREADS) blend[tap] = 0.0f;
    Strip held = {}, sums, filtered = {};
    float whole = 0.0f;
    for (unsigned long long left = links[tile]; left; left &= left - 1) {
        const int k = __ffsll(left) - 1;
        const float* normal = normals + k * count;
        STENCIL.apply(tile, 1ull << k, weight, sums);
        float totals[2] = {};  // of the normal, and of the term
        for (int tap = thread; tap < count; tap += THREADS) totals[0] += normal[tap];
#pragma unroll
        for (int i = 0; i < STRIP; ++i) totals[1] += sums[i];
        sum_over_block(totals);
        if (totals[0] <= 0.0f) continue;
        const float gain = sqrtf(totals[0]), share = totals[1] / gain;
#pragma unroll
        for (int i = 0; i < STRIP; ++i) held[i] += gain * sums[i];
        for (int tap = thread; tap < count; tap += THREADS) blend[tap] += share * normal[tap];
        whole += gain * totals[1];
    }
    for (int tap = thread; tap < count; tap += THREADS) {
        blends[tile * count + tap] = blend[tap] = whole > 0.0f ? blend[tap] / whole : 0.0f;
    }
    const Table own{own_slots, own_rows, own_columns};
    add_normal(estimate, own, places + 2 * tile, blend, side, filtered);
    STENCIL.apply(tile, links[tile], residual, sums);
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        curvature[strip_index(tile, i)] = held[i];
        target[strip_index(tile, i)] = held[i] * filtered[i] - sums[i];
    }
}

// With w = max(weight, 0) and r = sqrt(w) (stencil(source) - light), over each `every`-th tile:
// sums = the sums of r(y, x) (r(y + 2, x + 1) + r(y + 1, x + 2)) and of w light^2
KERNEL correlate_residual(
    STENCIL_PARAMETERS, In source, In light, In weight, int every, Out sums) {
    __shared__ float residuals[TILE][TILE];
    const int tile = blockIdx.x * every, top = threadIdx.y * STRIP, x = threadIdx.x;
    Strip predicted;
    STENCIL.apply(tile, links[tile], source, predicted);
    float found[2] = {};
#pragma unroll
    for (int i = 0; i < STRIP; ++i) {
        const int at = strip_index(tile, i);
        const float trust = fmaxf(weight[at], 0.0f);
        residuals[top + i][x] = (predicted[i] - light[at]) * sqrtf(trust);
        found[1] += trust * light[at] * light[at];
    }
    __syncthreads();
    for (int y = top; y < top + STRIP; ++y) {
        if (y + 2 < TILE && x + 1 < TILE) found[0] += residuals[y][x] * residuals[y + 2][x + 1];
        if (y + 1 < TILE && x + 2 < TILE) found[0] += residuals[y][x] * residuals[y + 1][x + 2];
    }
    write_sums(found, sums);
}
