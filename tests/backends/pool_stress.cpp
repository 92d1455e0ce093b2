// Drives the pool from several callers, with jobs of many sizes and with pauses in which its
// threads fall asleep. Given an argument, the tasks also race, which the sanitizer has to report.
#include <chrono>
#include <cstdlib>
#include <thread>
#include <vector>

#include "threads.h"

namespace {
struct Job {
    std::vector<int> counts;
    bool races;
    int unguarded = 0;
};

void count(void* body, std::ptrdiff_t task) {
    Job& job = *static_cast<Job*>(body);
    ++job.counts[task];
    if (job.races) ++job.unguarded;
    if (task % 16 == 0) std::this_thread::yield();
}

void call_often(int caller, bool races) {
    for (int round = 0; round < 400; ++round) {
        int tasks = (37 * round + 11 * caller) % 200;
        Job job = {std::vector<int>(tasks), races};
        run_on_threads(1 + round % 5, tasks, count, &job);
        for (int times : job.counts)
            if (times != 1) std::_Exit(1);
        if (round % 50 == 0) std::this_thread::sleep_for(std::chrono::milliseconds(20));
    }
}
}  // namespace

int main(int arguments, char**) {
    bool races = arguments > 1;
    std::thread other(call_often, 1, races);
    call_often(0, races);
    other.join();
}
