// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cerrno>
#include <cstdlib>
#include <filesystem>
#include <fstream>
#include <sstream>
#include <string>
#include <system_error>

namespace circuit::testing {

inline std::string read_file(const std::filesystem::path& path) {
    std::ostringstream bytes;
    bytes << std::ifstream(path).rdbuf();
    return bytes.str();
}

// A temporary folder that goes, with all in it, at the end of the test.
class ScratchFolder {
  public:
    ScratchFolder() {
        if (mkdtemp(root_.data()) == nullptr)
            throw std::system_error(errno, std::generic_category());
    }
    ScratchFolder(const ScratchFolder&) = delete;
    ScratchFolder& operator=(const ScratchFolder&) = delete;
    ~ScratchFolder() { std::filesystem::remove_all(root_); }

    [[nodiscard]] std::string path(const std::string& name) const { return root_ + "/" + name; }

    std::string write(const std::string& name, const std::string& bytes) const {
        std::filesystem::create_directories(std::filesystem::path(path(name)).parent_path());
        std::ofstream(path(name)) << bytes;
        return path(name);
    }

  private:
    std::string root_ = std::filesystem::temp_directory_path() / "circuit-XXXXXX";
};

}  // namespace circuit::testing
