// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/state_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include <cstdio>
#include <fstream>

#include <fmt/core.h>

#include "common/log.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

Result<std::string> read_state_text(const std::string& path) {
    const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    struct stat status {};
    if (!file || fstat(file.get(), &status) < 0) return failure("cannot be read");
    if (status.st_size > limits::state_bytes) return failure("cannot be read", EFBIG);
    std::string text(status.st_size, '\0');
    const ssize_t count = read(file.get(), text.data(), text.size());
    if (count != status.st_size) return failure("cannot be read", count < 0 ? errno : EIO);
    return text;
}

Result<> write_state_text(const Fd& file, std::string_view text) {
    while (!text.empty()) {
        const ssize_t count = write(file.get(), text.data(), text.size());
        if (count < 0) return failure("cannot be written");
        text.remove_prefix(count);
    }
    return {};
}

}  // namespace

std::vector<SavedRecord> StateFile::open(std::string path) {
    path_ = std::move(path);
    std::getline(std::ifstream("/proc/sys/kernel/random/boot_id"), boot_);
    const auto text = read_state_text(path_);
    if (!text) {
        if (text.error().code != ENOENT) set_aside(text.error().to_string());
        return {};
    }
    auto records = decode_state(*text, boot_);
    if (records) return std::move(*records);
    set_aside(records.error());
    return {};
}

void StateFile::set_aside(const std::string& why) {
    const std::string aside = path_ + ".rejected";
    const bool moved = std::rename(path_.c_str(), aside.c_str()) == 0;
    errors_.push_back(fmt::format("the state file {} {}{}; earlier connections were reset", path_,
                                  why, moved ? ", and is now " + aside : ""));
    log(Level::error, errors_.back());
}

void StateFile::add(const SavedRecord& record) {
    if (file_) added_ += encode_record(record);
}

void StateFile::flush(const Snapshot& snapshot, Instant now) {
    if (file_ ? added_.empty() : path_.empty() || !attempts_.take(limits::state_attempts, now)) {
        return;
    }
    const std::string added = std::exchange(added_, {});
    const bool appends = file_ && added.size() <= room_;
    if (appends) room_ -= added.size();
    const auto written = appends ? write_state_text(file_, added) : replace(snapshot());
    if (written) {
        if (std::exchange(failing_, false)) errors_.pop_back();
        return;
    }
    // An outdated file would have the next operator give out numbers that are in use.
    file_.reset();
    unlink(path_.c_str());
    if (std::exchange(failing_, true)) return;
    errors_.push_back(fmt::format("the state file {} {}; a restart would reset all connections",
                                  path_, written.error().to_string()));
    log(Level::error, errors_.back());
}

Result<> StateFile::replace(const std::vector<SavedRecord>& records) {
    std::string text = encode_state_header(boot_);
    for (const SavedRecord& record : records) text += encode_record(record);

    const std::string draft = path_ + ".new";
    unlink(draft.c_str());
    Fd file(::open(draft.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!file) return failure("cannot be made");
    if (auto written = write_state_text(file, text); !written) return written;
    if (fsync(file.get()) < 0 || std::rename(draft.c_str(), path_.c_str()) < 0) {
        return failure("cannot be replaced");
    }
    file_ = std::move(file);
    room_ = std::max(text.size(), limits::state_slack);
    return {};
}

}  // namespace circuit::control
