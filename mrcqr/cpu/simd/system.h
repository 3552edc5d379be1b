/* Threads, a clock, an alarm and large pages, on POSIX and on Windows. */

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#define NOGDI
#include <windows.h>

typedef struct {
    SRWLOCK lock;
    CONDITION_VARIABLE changed;
    int is_ringing;
} Alarm;

#define NEW_ALARM {SRWLOCK_INIT, CONDITION_VARIABLE_INIT, 0}
#define LOCK(alarm) AcquireSRWLockExclusive(&(alarm)->lock)
#define UNLOCK(alarm) ReleaseSRWLockExclusive(&(alarm)->lock)
#define WAIT(alarm) SleepConditionVariableSRW(&(alarm)->changed, &(alarm)->lock, INFINITE, 0)
#define NOTIFY(alarm) WakeConditionVariable(&(alarm)->changed)
#define THREAD(name) static DWORD WINAPI name(void *argument)

static void yield_core(void) { SwitchToThread(); }

static double seconds(void) {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks), QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / rate.QuadPart;
}

static int start_thread(LPTHREAD_START_ROUTINE body, void *argument) {
    const HANDLE thread = CreateThread(NULL, 0, body, argument, 0, NULL);
    return thread && CloseHandle(thread);
}

static void in_forked_children(void (*action)(void)) {}

static void prefer_huge_pages(char *memory, size_t bytes) {}

#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <time.h>

typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    int is_ringing;
} Alarm;

#define NEW_ALARM {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0}
#define LOCK(alarm) pthread_mutex_lock(&(alarm)->lock)
#define UNLOCK(alarm) pthread_mutex_unlock(&(alarm)->lock)
#define WAIT(alarm) pthread_cond_wait(&(alarm)->changed, &(alarm)->lock)
#define NOTIFY(alarm) pthread_cond_signal(&(alarm)->changed)
#define THREAD(name) static void *name(void *argument)

static void yield_core(void) { sched_yield(); }

static double seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static int start_thread(void *(*body)(void *), void *argument) {
    sigset_t all, before; /* signals are for Python's threads */
    pthread_t thread;
    sigfillset(&all), pthread_sigmask(SIG_SETMASK, &all, &before);
    const int failed = pthread_create(&thread, NULL, body, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return !failed && !pthread_detach(thread);
}

static void in_forked_children(void (*action)(void)) { pthread_atfork(NULL, NULL, action); }

/* As NumPy does for its own arrays. */
static void prefer_huge_pages(char *memory, size_t bytes) {
#ifdef MADV_HUGEPAGE
    const size_t skipped = -(uintptr_t)memory % 65536;
    if (bytes >= 1 << 22) madvise(memory + skipped, bytes - skipped, MADV_HUGEPAGE);
#endif
}
#endif

static void set_alarm(Alarm *alarm, int rings) {
    LOCK(alarm);
    alarm->is_ringing = rings;
    UNLOCK(alarm);
    if (rings) NOTIFY(alarm);
}

static void sleep_until(Alarm *alarm) {
    LOCK(alarm);
    while (!alarm->is_ringing) WAIT(alarm);
    alarm->is_ringing = 0;
    UNLOCK(alarm);
}
