// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/host/workers.hpp"

#include <sched.h>
#include <sys/eventfd.h>

#include <cassert>
#include <system_error>

#include "proxy/base/limits.hpp"

namespace circuit::proxy {

Workers::Job::Job(Workers& workers, std::function<void()> work, std::function<void()> announce)
    : workers_(workers), work_(std::move(work)), announce_(std::move(announce)) {
    ++workers_.jobs_;
    {
        const std::lock_guard lock(workers_.mutex_);
        workers_.queued_.push_back(this);
    }
    workers_.has_work_.notify_one();
}

bool Workers::Job::is_done() const {
    const std::lock_guard lock(workers_.mutex_);
    return state_ == State::done;
}

void Workers::Job::join() {
    std::unique_lock lock(workers_.mutex_);
    if (state_ == State::queued) {
        std::erase(workers_.queued_, this);
        state_ = State::done;
        lock.unlock();
        return work_();
    }
    workers_.has_finished_.wait(lock, [this] { return state_ == State::done; });
    std::erase(workers_.unannounced_, this);
}

std::size_t Workers::usual_count() {
    cpu_set_t allowed;
    const std::size_t cores = sched_getaffinity(0, sizeof(allowed), &allowed) == 0
                                  ? CPU_COUNT(&allowed)
                                  : std::thread::hardware_concurrency();
    return cores < limits::least_cores_for_workers ? 0 : std::min(cores, limits::usual_workers);
}

Result<std::unique_ptr<Workers>> Workers::start(EventLoop& loop, std::size_t count) {
    std::unique_ptr<Workers> workers(new Workers());
    workers->event_ = Fd(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC));
    if (!workers->event_) return failure("cannot make an event descriptor");
    auto watch = loop.watch(workers->event_.get(), EPOLLIN,
                            [self = workers.get()](std::uint32_t) { self->announce(); });
    if (!watch) return error_of(watch);
    workers->watch_ = std::move(*watch);
    try {
        while (workers->threads_.size() < count) {
            workers->threads_.emplace_back(&Workers::work, workers.get());
        }
    } catch (const std::system_error& error) {
        return failure("cannot start a thread", error.code().value());
    }
    return workers;
}

Workers::~Workers() {
    {
        const std::lock_guard lock(mutex_);
        assert(queued_.empty() && unannounced_.empty());
        stopping_ = true;
    }
    has_work_.notify_all();
    for (std::thread& thread : threads_) thread.join();
}

bool Workers::are_worth_using(std::uint64_t user, Instant now) {
    if (user != last_user_ && now < last_user_busy_until_) crowded_until_ = now + limits::busy_time;
    last_user_ = user;
    last_user_busy_until_ = now + limits::busy_time;
    return now < crowded_until_;
}

void Workers::work() {
    for (;;) {
        std::unique_lock lock(mutex_);
        has_work_.wait(lock, [this] { return stopping_ || !queued_.empty(); });
        if (stopping_) return;
        Job* job = queued_.front();
        queued_.pop_front();
        job->state_ = Job::State::running;
        lock.unlock();

        job->work_();

        lock.lock();
        job->state_ = Job::State::done;
        const bool first = unannounced_.empty();
        unannounced_.push_back(job);
        lock.unlock();
        has_finished_.notify_one();
        if (first) eventfd_write(event_.get(), 1);
    }
}

void Workers::announce() {
    // Before the list is taken, so that a job that ends after that brings another event.
    eventfd_t events = 0;
    eventfd_read(event_.get(), &events);
    std::unique_lock lock(mutex_);
    const std::vector<Job*> jobs = std::exchange(unannounced_, {});
    lock.unlock();
    for (const Job* job : jobs) job->announce_();
}

}  // namespace circuit::proxy
