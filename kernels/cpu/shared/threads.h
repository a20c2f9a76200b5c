// Runs tasks on torch's own threads, so that no second OpenMP runtime is loaded.
#pragma once

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <cstdint>
#include <exception>
#include <stdexcept>
#include <vector>

namespace boxconv {

struct Threads {
  // The signature of torch_parallel_for, in torch's stable C interface.
  using ParallelFor = int32_t (*)(int64_t, int64_t, int64_t, void (*)(int64_t, int64_t, void*),
                                  void*);
  ParallelFor parallel_for;
  int64_t count;
};

// Each worker starts on its own stretch of the tasks, so that two seldom fault on the same page.
// Tasks are uneven, so it then helps the others.
class TaskQueue {
 public:
  TaskQueue(int64_t tasks, int64_t workers) : stretches_(workers) {
    for (int64_t i = 0; i < workers; ++i) {
      stretches_[i].next = tasks * i / workers;
      stretches_[i].end = tasks * (i + 1) / workers;
    }
  }

  template <class Body>
  void drain(int64_t worker, Body&& body) {
    for (size_t i = 0; i < stretches_.size(); ++i) {
      Stretch& stretch = stretches_[(worker + i) % stretches_.size()];
      for (int64_t task; (task = stretch.next++) < stretch.end;) body(task);
    }
  }

 private:
  struct alignas(64) Stretch {
    std::atomic<int64_t> next;
    int64_t end;
  };
  std::vector<Stretch> stretches_;
};

// `torch.set_flush_denormal` sets only the calling thread, and a task goes to whichever thread is
// free. For results to repeat, each worker computes in the caller's mode while this object lives.
class BorrowedFloatMode {
 public:
  explicit BorrowedFloatMode(const std::fenv_t& callers) {
    std::fegetenv(&own_);
    std::fesetenv(&callers);
  }
  ~BorrowedFloatMode() { std::fesetenv(&own_); }

 private:
  std::fenv_t own_;
};

// Calls work(for_each_task) once per thread. There, for_each_task(body) calls body(task) for that
// thread's share, so whatever `work` sets up is reused from task to task.
template <class Work>
void share_tasks(Threads threads, int64_t tasks, Work&& work) {
  const int64_t workers = std::min(threads.parallel_for ? threads.count : 1, tasks);
  if (workers < 1) return;
  TaskQueue queue(tasks, workers);
  std::vector<std::exception_ptr> errors(workers);
  std::fenv_t float_mode;
  std::fegetenv(&float_mode);
  auto run = [&](int64_t worker) {
    const BorrowedFloatMode borrowed(float_mode);
    try {
      work([&](auto&& body) { queue.drain(worker, body); });
    } catch (...) {  // must not unwind through torch's C interface
      errors[worker] = std::current_exception();
    }
  };
  auto enter = [](int64_t begin, int64_t, void* context) {
    (*static_cast<decltype(run)*>(context))(begin);
  };
  if (workers == 1) {
    run(0);
  } else if (threads.parallel_for(0, workers, 1, enter, &run) != 0) {
    throw std::runtime_error("torch_parallel_for failed");
  }
  for (const auto& error : errors)
    if (error) std::rethrow_exception(error);
}

}  // namespace boxconv
