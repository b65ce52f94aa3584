// SPDX-License-Identifier: GPL-2.0-or-later
// The state file: its released format, and what becomes of one that is damaged or cannot be kept.
#include <filesystem>
#include <fstream>

#include <gmock/gmock.h>

#include "operator/io/state_file.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

// Every later release must read this whole.
constexpr std::string_view state_of_version_1 =
    R"({"boot":"b","format":"circuit-state","version":1}
{"circuit":10000,"generation":4,"kind":"ids"}
{"addresses":["10.0.0.2","fd00::2"],"domid":7,"generation":3,"kind":"vm","name":"work"}
{"addresses":[],"domid":8,"generation":4,"kind":"vm","name":[119,255]}
{"generation":3,"kind":"channel","open":true}
{"generation":3,"kind":"claim","port":80,"protocol":"tcp","state":"serving"}
{"address":"192.0.2.2","expires_us":5000000,"generation":3,"kind":"dns","name":"example.org"}
{"generation":4,"kind":"gone"}
)";

class StateFileTest : public testing::Test {
  protected:
    void SetUp() override {
        ASSERT_NE(mkdtemp(folder.data()), nullptr);
        path = folder + "/state";
    }
    void TearDown() override { std::filesystem::remove_all(folder); }

    void flush(Duration time = std::chrono::hours(1)) {
        file.flush([] { return std::vector<SavedRecord>{SavedIds{1, 2}}; }, Instant(time));
    }
    [[nodiscard]] std::size_t records() const { return StateFile().open(path).size(); }

    std::string folder = testing::TempDir() + "circuit-XXXXXX";
    std::string path;
    StateFile file;
};

TEST(SavedStateTest, Version1IsReadAndWrittenWhole) {
    std::string text = encode_state_header("b");
    const auto records = decode_state(state_of_version_1, "b").value();
    for (const SavedRecord& record : records) text += encode_record(record);
    EXPECT_EQ(text, state_of_version_1);
}

TEST(SavedStateTest, AKillInMidLineLosesOnlyThatLine) {
    const std::string_view whole = state_of_version_1;
    for (std::size_t size = whole.find('\n') + 1; size <= whole.size(); ++size) {
        const auto text = whole.substr(0, size);
        EXPECT_EQ(decode_state(text, "b").value().size(),
                  std::count(text.begin(), text.end(), '\n') - 1U);
    }
}

TEST(SavedStateTest, AnotherBootLeavesNothing) {
    EXPECT_TRUE(decode_state(state_of_version_1, "c").value().empty());
}

TEST_F(StateFileTest, ADamagedOrNewerFileIsReportedAndSetAside) {
    static_cast<void>(file.open(path));
    flush();
    std::string header;
    std::getline(std::ifstream(path), header);
    const std::array<std::pair<std::string, const char*>, 5> cases{{
        {"", "is damaged at line 1"},
        {"[1]\n", "is damaged at line 1"},
        {header + "\n{\"kind\":\"gone\",\"generation\":-1}\n", "is damaged at line 2"},
        {header + "\n{\"kind\":\"other\",\"generation\":1}\n", "is damaged at line 2"},
        {"{\"format\":\"circuit-state\",\"version\":2}\n", "has version 2"},
    }};
    for (const auto& [text, message] : cases) {
        std::ofstream(path) << text;
        StateFile next;
        EXPECT_TRUE(next.open(path).empty());
        EXPECT_THAT(next.errors(), ElementsAre(HasSubstr(message)));
        EXPECT_FALSE(std::filesystem::exists(path));
        EXPECT_EQ(std::filesystem::file_size(path + ".rejected"), text.size());
    }
}

TEST_F(StateFileTest, ChangesAreAddedUntilItIsWrittenAnew) {
    EXPECT_TRUE(file.open(path).empty());
    flush();
    file.add(SavedDeparture{1});
    flush();
    EXPECT_EQ(records(), 2U);
    const std::size_t line = encode_record(SavedDeparture{1}).size();
    for (std::size_t size = 0; size < limits::state_slack; size += line)
        file.add(SavedDeparture{1});
    flush();
    EXPECT_EQ(records(), 1U);
    EXPECT_TRUE(file.errors().empty());
}

TEST_F(StateFileTest, AFileThatCannotBeWrittenIsReportedUntilItCan) {
    path = folder + "/missing/state";
    EXPECT_TRUE(file.open(path).empty());
    flush();
    EXPECT_THAT(file.errors(), ElementsAre(HasSubstr("cannot be made")));
    std::filesystem::create_directory(folder + "/missing");
    flush(std::chrono::hours(2));
    EXPECT_TRUE(file.errors().empty());
    EXPECT_EQ(records(), 1U);
}

}  // namespace
}  // namespace circuit::control
