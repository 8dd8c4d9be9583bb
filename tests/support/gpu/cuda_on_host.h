// Enough of CUDA for g++ to run kernels, one block at a time. Threads that meet a barrier are
// fibers. It shows neither speed nor every race, but threads can run in either order.

#include <math.h>
#include <string.h>
#include <ucontext.h>

#include <algorithm>
#include <string>
#include <type_traits>
#include <utility>

#define __global__ static
#define __device__
#define __forceinline__ inline __attribute__((always_inline))
#define __shared__ static

struct Index { unsigned x, y, z; };
static Index threadIdx, blockIdx, blockDim, gridDim;

static inline int min(int a, int b) { return a < b ? a : b; }
static inline int max(int a, int b) { return a > b ? a : b; }
static inline int __ffsll(long long bits) { return __builtin_ffsll(bits); }
static inline float rsqrtf(float x) { return 1.0f / sqrtf(x); }
static inline float __int_as_float(int bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline void* __cvta_global_to_generic(size_t address) { return (void*)address; }
#define fminf(a, b) host::lesser(a, b)  // the library's are calls, and several times slower
#define fmaxf(a, b) host::greater(a, b)

namespace host {

inline float lesser(float a, float b) { return b < a || a != a ? b : a; }
inline float greater(float a, float b) { return b > a || a != a ? b : a; }

constexpr int MOST_THREADS = 1024, STACK_BYTES = 1 << 16;

struct Fiber {
    ucontext_t context;
    void* jump[5];
    bool started, waiting;
};
static Fiber scheduler, fibers[MOST_THREADS], *current;
static void (*body)(void**);
static void** arguments;
static bool diverged, gathering, decided;  // the last two are a barrier's vote
static float* dynamic_shared;

__attribute__((noinline)) static void jump_to(Fiber& to) { __builtin_longjmp(to.jump, 1); }

// swapcontext makes a system call, so only a fiber's start and the sanitizer use it.
__attribute__((noinline)) static void change(Fiber& from, Fiber& to) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&from.context, &to.context);
#else
    if (__builtin_setjmp(from.jump)) return;
    from.started = true;
    if (to.started) jump_to(to);
    setcontext(&to.context);
#endif
}

static void serve() {
    for (;;) {
        body(arguments);
        current->waiting = false;
        change(*current, scheduler);
    }
}

// Runs a thread to its next barrier or its end, and says whether it waits.
static bool resume(int thread) {
    Fiber& fiber = *(current = fibers + thread);
    if (!fiber.context.uc_stack.ss_sp) {
        getcontext(&fiber.context);
        fiber.context.uc_stack = {new char[STACK_BYTES], 0, STACK_BYTES};
        makecontext(&fiber.context, serve, 0);
    }
    change(scheduler, fiber);
    current = nullptr;
    return fiber.waiting;
}

static void run_block(const Index* order, int threads) {
    threadIdx = order[0];
    if (!resume(0)) {  // no barrier, so the other threads need no fibers
        for (int i = 1; i < threads; ++i) threadIdx = order[i], body(arguments);
        return;
    }
    for (int first = 1, waiting = 1; waiting; first = 0) {
        waiting = first;
        if (!first) decided = std::exchange(gathering, false);
        for (int i = first; i < threads; ++i) {
            if (first || fibers[i].waiting) threadIdx = order[i], waiting += resume(i);
        }
        diverged |= waiting && waiting < threads;
    }
}

// NumPy's name for a parameter's type; * marks an array, and ! one that the kernel may write.
template <typename T>
std::string type_name() {
    using Plain = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char* kind = std::is_same_v<Plain, bool> ? "b" : std::is_floating_point_v<Plain> ? "f"
                     : std::is_signed_v<Plain> ? "i" : "u";
    const char* array = !std::is_pointer_v<T> ? ""
                      : std::is_const_v<std::remove_pointer_t<T>> ? "*" : "*!";
    return kind + std::to_string(sizeof(Plain)) + array + " ";
}

template <auto function>
struct Kernel;

template <typename... Parameters, void (*function)(Parameters...)>
struct Kernel<function> {
    static const char* signature() {
        static const std::string text = (std::string() + ... + type_name<Parameters>());
        return text.c_str();
    }
    template <size_t... i>
    static void unpack(void** values, std::index_sequence<i...>) {
        function(*static_cast<Parameters*>(values[i])...);
    }
    static void call(void** values) { unpack(values, std::index_sequence_for<Parameters...>{}); }
};

}  // namespace host

static void __syncthreads() {
    if (!host::current) {
        host::diverged = true;
        return;
    }
    host::current->waiting = true;
    host::change(*host::current, host::scheduler);
}

static int __syncthreads_or(int vote) {
    host::gathering |= vote != 0;
    __syncthreads();
    return host::decided;
}

// Returns whether all threads of each block met the same barriers.
extern "C" bool launch(void (*body)(void**), const Index* grid, const Index* block, void** values,
                       int shared_bytes, bool backwards) {
    host::body = body, host::arguments = values, host::diverged = false, blockDim = *block;
    gridDim = *grid;
    const int shared_floats = shared_bytes / sizeof(float);
    host::dynamic_shared = new float[shared_floats];
    const unsigned threads = block->x * block->y * block->z, blocks = grid->x * grid->y * grid->z;
    const auto place = [backwards](unsigned i, unsigned count, const Index* shape) {
        if (backwards) i = count - 1 - i;
        return Index{i % shape->x, i / shape->x % shape->y, i / shape->x / shape->y};
    };
    Index order[host::MOST_THREADS];
    for (unsigned i = 0; i < threads; ++i) order[i] = place(i, threads, block);
    for (unsigned i = 0; i < blocks; ++i) {
        blockIdx = place(i, blocks, grid);
        std::fill_n(host::dynamic_shared, shared_floats, NAN);
        host::run_block(order, threads);
    }
    delete[] host::dynamic_shared;
    return !host::diverged;
}

#define EXPORT_SIGNATURE(name, ...) \
    extern "C" const char* name() { return host::Kernel<__VA_ARGS__>::signature(); }
#define EXPORT_BODY(name, ...) \
    extern "C" void name(void** values) { host::Kernel<__VA_ARGS__>::call(values); }
