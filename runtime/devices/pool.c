/* A pool of threads that runs the work-groups of kernels. It needs only POSIX threads.

   Each thread has a range of a launch's groups, so that it meets the same data each time, and then helps the others.
   The caller is one of them, and so never waits for a thread to wake up. */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <time.h>

typedef void (*Entry)(int group, int groups, const void *arguments);
typedef struct { Entry entry; const void *arguments; long long groups; } Work;

#ifndef POOL_FUNCTION
#define POOL_FUNCTION
#endif
#define MOST_THREADS 1024
/* An idle thread watches for work this long, which spans the Python code between two launches, and then sleeps. It
   yields meanwhile, so that the pools of other libraries get the core. */
#define WATCHING_NANOSECONDS 300000
#define SPINS_BETWEEN_YIELDS 200
/* A kernel keeps up to half a megabyte of arrays on the stack. */
#define STACK_BYTES (8 << 20)

#define LOAD(x) __atomic_load_n(&(x), __ATOMIC_SEQ_CST)
#define STORE(x, value) __atomic_store_n(&(x), value, __ATOMIC_SEQ_CST)
#define CHANGE(x, by) __atomic_add_fetch(&(x), by, __ATOMIC_SEQ_CST)
#ifdef __x86_64__
#define PAUSE __builtin_ia32_pause()
#else
#define PAUSE __asm__ volatile("" ::: "memory")
#endif

/* The groups from end - left on are not taken yet. Whoever takes one may read the launch, which cannot end before it. */
static struct { int left, end; } __attribute__((aligned(128))) ranges[MOST_THREADS];
static struct { Work launch; int threads, serial; } __attribute__((aligned(128))) now;
static int unfinished __attribute__((aligned(128)));
static int sleepers __attribute__((aligned(128))), workers, is_busy;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t wake = PTHREAD_COND_INITIALIZER;

static void take_part(int thread)
{
  const int threads = LOAD(now.threads);
  for (int k = 0; k < threads && thread < threads; ++k)
  {
    const int owner = (thread + k) % threads;
    for (int left = LOAD(ranges[owner].left); left > 0; left = LOAD(ranges[owner].left))
      if (__atomic_compare_exchange_n(&ranges[owner].left, &left, left - 1, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST))
      {
        now.launch.entry(ranges[owner].end - left, (int)now.launch.groups, now.launch.arguments);
        CHANGE(unfinished, -1);
      }
  }
}

static long long nanoseconds(void)
{
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000ll + time.tv_nsec;
}

static void await_launch(int seen)
{
  for (const long long start = nanoseconds(); nanoseconds() - start < WATCHING_NANOSECONDS; sched_yield())
    for (int spin = 0; spin < SPINS_BETWEEN_YIELDS; ++spin)
    {
      if (LOAD(now.serial) != seen) return;
      PAUSE;
    }
  pthread_mutex_lock(&mutex);
  CHANGE(sleepers, 1);
  while (LOAD(now.serial) == seen) pthread_cond_wait(&wake, &mutex);
  CHANGE(sleepers, -1);
  pthread_mutex_unlock(&mutex);
}

static void *work(void *thread)
{
  for (;;)
  {
    const int seen = LOAD(now.serial);
    take_part((int)(long)thread);
    await_launch(seen);
  }
}

/* If no more threads are to be had, the others do their work. Signals are left to the program's own threads. */
static void start_workers(int count)
{
  pthread_attr_t attributes;
  sigset_t all, before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, STACK_BYTES);
  for (pthread_t thread; workers < count; ++workers)
    if (!pthread_create(&thread, &attributes, work, (void *)(long)(workers + 1))) pthread_detach(thread);
  pthread_attr_destroy(&attributes);
  pthread_sigmask(SIG_SETMASK, &before, 0);
}

POOL_FUNCTION void mcfc_launch(Entry entry, int groups, int threads, const void *arguments)
{
  threads = threads < groups ? threads : groups;
  threads = threads < MOST_THREADS ? threads : MOST_THREADS;
  /* While another thread of the program has the pool, this one works alone. */
  if (threads < 2 || __atomic_exchange_n(&is_busy, 1, __ATOMIC_ACQUIRE))
  {
    for (int group = 0; group < groups; ++group) entry(group, groups, arguments);
    return;
  }
  if (workers < threads - 1) start_workers(threads - 1);
  now.launch = (Work){entry, arguments, groups};
  STORE(unfinished, groups);
  STORE(now.threads, threads);
  for (int thread = 0, start = 0; thread < threads; start = ranges[thread++].end)
  {
    ranges[thread].end = (int)((long long)groups * (thread + 1) / threads);
    STORE(ranges[thread].left, ranges[thread].end - start);
  }
  CHANGE(now.serial, 1);
  if (LOAD(sleepers))
  {
    pthread_mutex_lock(&mutex);
    pthread_cond_broadcast(&wake);
    pthread_mutex_unlock(&mutex);
  }
  take_part(0);
  for (int spin = 1; LOAD(unfinished); ++spin)
    if (spin % SPINS_BETWEEN_YIELDS) PAUSE;
    else sched_yield();
  __atomic_store_n(&is_busy, 0, __ATOMIC_RELEASE);
}

POOL_FUNCTION void mcfc_replay(const Work *launches, int count, int threads)
{
  for (int n = 0; n < count; ++n) mcfc_launch(launches[n].entry, (int)launches[n].groups, threads, launches[n].arguments);
}

/* A forked child has none of the threads, and starts its own. */
POOL_FUNCTION void mcfc_forget_threads(void)
{
  mutex = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
  wake = (pthread_cond_t)PTHREAD_COND_INITIALIZER;
  for (int thread = 0; thread <= workers; ++thread) ranges[thread].left = 0;
  workers = sleepers = is_busy = 0;
}
