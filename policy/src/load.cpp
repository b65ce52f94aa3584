// SPDX-License-Identifier: GPL-2.0-or-later
// The only part of the library that touches the file system.
#include "circuit/policy/load.hpp"

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <memory>
#include <new>
#include <system_error>

#include "limits.hpp"
#include "words.hpp"

namespace circuit::policy {
namespace {

namespace fs = std::filesystem;

tl::unexpected<Diagnostic> unreadable(const std::string& path, const std::error_code& error) {
    return tl::make_unexpected(Diagnostic{path, 0, 0, "cannot read it: " + error.message()});
}

// Stops once it has more than `enough` bytes.
tl::expected<std::string, Diagnostic> read_file(const std::string& path, std::size_t enough) {
    std::error_code error;
    const auto status = fs::status(path, error);
    if (error) return unreadable(path, error);
    // Opening a pipe or a device could block the operator for ever.
    if (!fs::is_regular_file(status)) {
        return tl::make_unexpected(Diagnostic{path, 0, 0, "not a regular file"});
    }

    const auto close = [](std::FILE* stream) { std::fclose(stream); };
    const std::unique_ptr<std::FILE, decltype(close)> stream(std::fopen(path.c_str(), "re"), close);
    if (!stream) return unreadable(path, {errno, std::generic_category()});
    std::string bytes;
    std::array<char, 16384> block{};
    while (bytes.size() <= enough && std::feof(stream.get()) == 0) {
        const auto count = std::fread(block.data(), 1, block.size(), stream.get());
        if (std::ferror(stream.get()) != 0) {
            return unreadable(path, {errno, std::generic_category()});
        }
        bytes.append(block.data(), count);
    }
    return bytes;
}

tl::expected<std::vector<std::string>, Diagnostic> list_files(const std::string& main_file) {
    std::vector<std::string> files{main_file};
    const auto folder = fs::path(main_file).replace_extension(".d");
    std::error_code error;
    fs::directory_iterator entry(folder, error);
    if (error == std::errc::no_such_file_or_directory) return files;
    for (; !error && entry != fs::directory_iterator(); entry.increment(error)) {
        // Editors keep their locks and drafts in hidden files.
        const auto name = entry->path().filename().string();
        if (!name.starts_with('.') && fold(name).ends_with(".toml")) {
            files.push_back(entry->path().string());
        }
    }
    if (error) return unreadable(folder.string(), error);
    std::sort(files.begin() + 1, files.end());
    return files;
}

LoadResult failure(const Diagnostic& error) {
    return {tl::make_unexpected(std::vector{error}), {}, {}};
}

}  // namespace

LoadResult load(const std::string& file, std::optional<Time> now) try {
    const auto files = list_files(file);
    if (!files) return failure(files.error());

    std::vector<Source> sources;
    std::size_t total_bytes = 0;
    for (const auto& path : *files) {
        auto bytes = read_file(path, limits::total_bytes - total_bytes);
        if (!bytes) return failure(bytes.error());
        total_bytes += bytes->size();
        sources.push_back({path, std::move(*bytes)});
        // That is enough for parse() to refuse.
        if (total_bytes > limits::total_bytes || sources.size() > limits::files) break;
    }
    return parse(sources, now);
} catch (const std::bad_alloc&) {
    // The operator must outlive a reload, with the policy that it has.
    return failure({file, 0, 0, "there is not enough memory to load the policy"});
}

}  // namespace circuit::policy
