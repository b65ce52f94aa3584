// SPDX-License-Identifier: GPL-2.0-or-later
// The order in which a policy's files and sections are read.
#include <fmt/core.h>

#include "circuit/policy/load.hpp"
#include "circuit/policy/text.hpp"
#include "document.hpp"
#include "encoding.hpp"
#include "limits.hpp"
#include "read_chains.hpp"
#include "read_shares.hpp"
#include "read_vms.hpp"
#include "shape.hpp"

namespace circuit::policy {
namespace {

const Vocabulary top_keys{"key", {"version", "network", "vm", "set", "chain", "share"}};

std::vector<Node> parse_documents(const std::vector<Source>& sources, Report& report) {
    std::vector<Node> documents;
    std::size_t total_bytes = 0;
    Tally tally;
    for (std::uint32_t file = 0; file < sources.size(); ++file) {
        total_bytes += sources[file].bytes.size();
        if (total_bytes > limits::total_bytes) {
            report.error({file},
                         fmt::format("the policy is larger than {} MiB", limits::total_mib));
            break;
        }
        if (file == limits::files) {
            report.error({file}, fmt::format("the policy has more than {} files", limits::files));
            break;
        }
        const auto text = decode(sources[file].bytes, file, report);
        if (!text) continue;
        if (!check_shape(*text, file, tally, report)) break;
        if (auto document = parse_document(*text, file, report)) {
            documents.push_back(std::move(*document));
        }
    }
    return documents;
}

void check_version(const Node& node, Reader& reader) {
    const auto text = reader.text(node);
    if (text && parse_number(*text) != 1U) {
        reader.report().error(
            node.position,
            fmt::format("unknown version {}; this release reads version 1", quote(*text)));
    }
}

Model read_model(const std::vector<Node>& documents, std::optional<Time> now, Report& report) {
    // An empty policy would let every VM out, and is far more often a failed save than a wish.
    if (documents.front().children.empty()) {
        report.error({0, 1, 1}, "the file is empty; a policy starts with version = 1");
    }

    Model model;
    Reader reader(report);
    VmReader vms(reader);
    std::vector<const Node*> set_sections;
    std::vector<const Node*> chain_sections;
    std::vector<const Node*> share_sections;
    for (const Node& document : documents) {
        const auto fields = reader.fields(document, top_keys);
        if (const Node* version = fields.find("version")) check_version(*version, reader);
        if (const Node* network = fields.find("network")) read_network(*network, reader, model);
        if (const Node* section = fields.find("vm")) vms.read(*section);
        if (const Node* section = fields.find("chain")) chain_sections.push_back(section);
        if (const Node* section = fields.find("set")) set_sections.push_back(section);
        if (const Node* section = fields.find("share")) share_sections.push_back(section);
    }
    // A rule may use a tag or a set that a later file gives.
    std::move(vms).move_into(model);
    SelectorReader selectors(reader, model);
    for (const Node* section : set_sections) selectors.read_sets(*section);
    read_shares(share_sections, reader, selectors, model);
    read_chains(chain_sections, now, reader, selectors, model);
    return model;
}

}  // namespace

LoadResult parse(const std::vector<Source>& sources, std::optional<Time> now) {
    if (sources.empty()) return {Policy::deny_all(), {}, {}};
    std::vector<std::string> files;
    files.reserve(sources.size());
    for (const auto& source : sources) files.push_back(source.name);

    Report report(files);
    const auto documents = parse_documents(sources, report);
    // With a file missing, errors about the tags and chains that it defines would only mislead.
    if (!report.failed()) {
        auto model = std::make_shared<const Model>(read_model(documents, now, report));
        if (!report.failed()) return {Policy(std::move(model)), report.warnings(), files};
    }
    return {tl::make_unexpected(report.errors()), report.warnings(), files};
}

}  // namespace circuit::policy
