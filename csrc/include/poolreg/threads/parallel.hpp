// Threads that live for one call. Nothing outlasts it, so fork() and concurrent callers are safe.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <exception>
#include <functional>
#include <future>
#include <system_error>
#include <thread>
#include <vector>

#include "poolreg/common.hpp"
#include "poolreg/simd/level.hpp"

namespace poolreg {

// How a kernel runs. Results depend on `level` in their last bits, and never on `threads`.
struct Execution {
  int threads = 1;
  Level level = best_level();
  // Called on the calling thread about every 50 ms. It throws to abandon the work.
  std::function<void()> poll;
};

// Lets long work be abandoned: call it every millisecond or so, from any thread.
class Heartbeat {
 public:
  struct Abandoned {};
  static constexpr std::chrono::milliseconds interval{50};

  explicit Heartbeat(const Execution& execution) : execution_(execution) {}

  void operator()() {
    if (abandoned_.load(std::memory_order_relaxed)) throw Abandoned{};
    if (!execution_.poll || std::this_thread::get_id() != caller_) return;
    const auto now = std::chrono::steady_clock::now();
    if (now - last_poll_ < interval) return;
    last_poll_ = now;
    execution_.poll();
  }

  // True for the first caller only.
  bool abandon() { return !abandoned_.exchange(true); }

 private:
  const Execution& execution_;
  const std::thread::id caller_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point last_poll_ = std::chrono::steady_clock::now();
  std::atomic<bool> abandoned_{false};
};

// Runs `body` on the calling thread and on others, up to `n_threads` in all, and rethrows the first
// failure. It is no template, so that the threads' machinery is compiled once.
inline void on_threads(const Execution& execution, double n_threads,
                       const std::function<void(Heartbeat&)>& body) {
  Heartbeat heartbeat(execution);
  std::exception_ptr failure;
  const auto guarded = [&](auto action) {
    try {
      action();
    } catch (...) {
      if (heartbeat.abandon()) failure = std::current_exception();
    }
  };
  const auto work = [&] { guarded([&] { body(heartbeat); }); };
  std::vector<std::future<void>> others;
  try {
    while (length(others) + 2 <= n_threads) others.push_back(std::async(std::launch::async, work));
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started do the work.
  }
  work();
  for (auto& other : others)
    while (other.wait_for(Heartbeat::interval) != std::future_status::ready)
      guarded([&] { heartbeat(); });
  if (failure) std::rethrow_exception(failure);
}

// Runs tasks 0 .. n_tasks - 1. Each thread calls make_worker(heartbeat) once, for its scratch
// space, and then worker(task). Tasks that write to their own places and are summed in order
// afterwards give the same bits for any number of threads. `nanoseconds` is a rough cost of all
// the work; little work stays on the calling thread.
template <class MakeWorker>
void parallel_workers(const Execution& execution, Index n_tasks, double nanoseconds,
                      MakeWorker make_worker) {
  constexpr double worth_a_thread = 3e5;
  const double n_threads = std::min({static_cast<double>(execution.threads),
                                     static_cast<double>(n_tasks), nanoseconds / worth_a_thread});
  std::atomic<Index> next{0};
  on_threads(execution, n_threads, [&](Heartbeat& heartbeat) {
    auto worker = make_worker(heartbeat);
    for (Index task; (task = next++) < n_tasks;) {
      heartbeat();
      worker(task);
    }
  });
}

// Calls body(begin, end) on consecutive ranges of `grain` items that cover 0 .. n - 1.
template <class Body>
void parallel_ranges(const Execution& execution, Index n, Index grain, double nanoseconds_per_item,
                     Body body) {
  parallel_workers(execution, (n + grain - 1) / grain, n * nanoseconds_per_item, [&](Heartbeat&) {
    return [&](Index task) { body(task * grain, std::min(n, (task + 1) * grain)); };
  });
}

}  // namespace poolreg
