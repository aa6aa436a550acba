// Runs a CUDA kernel on the CPU, one block after another, with a fibre for each thread.
// A fibre runs until its next barrier, so a missing barrier gives wrong numbers in one of the two orders.
#undef _FORTIFY_SOURCE  // it forbids jumps between stacks
#include <math.h>
#include <setjmp.h>
#include <stddef.h>
#include <ucontext.h>

static struct { int x; } threadIdx, blockIdx, gridDim;
static void wait_at(int barrier);

#define __global__
#define __device__
#define __shared__
#define __launch_bounds__(...)
#define __syncthreads() wait_at(__COUNTER__ + 1)

#include "kernel.cu"

enum { ROOM = 64 * 1024 / sizeof(real), STACK = 32 * 1024, FINISHED = 0, MARK = 12345 };
real shared_memory[ROOM];
static char stacks[THREADS][STACK];
static jmp_buf scheduler, fibres[THREADS];
static int reached[THREADS];
static const Arguments* given;

// Switching with these, unlike with swapcontext, makes no system call.
__attribute__((noinline)) static void wait_at(int barrier) {
    reached[threadIdx.x] = barrier;
    if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1);
}

static void run_thread() {
    for (;;) {
        wait_at(FINISHED);
        solve(*given);
    }
}

__attribute__((noinline)) static void resume(int thread, ucontext_t* fresh) {
    threadIdx.x = thread;
    if (_setjmp(scheduler)) return;
    if (fresh) setcontext(fresh);
    _longjmp(fibres[thread], 1);
}

// Returns what went wrong, or null.
extern "C" const char* run_blocks(const Arguments* arguments, int blocks, int shared_bytes, int backwards) {
    for (int thread = 0; thread < THREADS && !given; ++thread) {
        ucontext_t context;
        getcontext(&context);
        context.uc_stack.ss_sp = stacks[thread], context.uc_stack.ss_size = STACK;
        makecontext(&context, run_thread, 0);
        resume(thread, &context);
    }
    given = arguments, gridDim.x = blocks;
    int used = shared_bytes / sizeof(real);
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        for (int at = 0; at < ROOM; ++at) shared_memory[at] = at < used ? NAN : MARK;
        do {
            for (int turn = 0; turn < THREADS; ++turn) resume(backwards ? THREADS - 1 - turn : turn, nullptr);
            for (int thread = 1; thread < THREADS; ++thread)
                if (reached[thread] != reached[0]) return given = nullptr, "threads wait at different barriers";
        } while (reached[0] != FINISHED);
        for (int at = used; at < ROOM; ++at)
            if (shared_memory[at] != MARK) return "a write beyond the block's shared memory";
    }
    return nullptr;
}

// The compiler's own layout of the arguments.
#define FIELD(name) offsetof(Arguments, name),
extern "C" const size_t layout[] = {FIELDS sizeof(Arguments)};
