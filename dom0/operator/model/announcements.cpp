// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/announcements.hpp"

#include <set>

#include "operator/model/limits.hpp"

namespace circuit::control {

void Announcements::expect(PeerId peer) { ticks_left_[peer] = limits::resume_ticks; }

std::vector<PeerId> Announcements::tick() {
    std::vector<PeerId> late;
    for (auto& [peer, left] : ticks_left_) {
        if (--left <= 0) late.push_back(peer);
    }
    return late;
}

bool Announcements::add_link(PeerId from, PeerId other, const circuit_msg_link& untrusted_link) {
    if (!awaits(from) || other == from || untrusted_link.id == 0) return false;
    Statement& said = said_[from];
    if (said.links.contains(other) || !said.others.emplace(untrusted_link.id, other).second) {
        return false;
    }
    said.links[other] = {untrusted_link.id, untrusted_link.nonce};
    return true;
}

AnnouncedLink* Announcements::find(PeerId from, LinkId untrusted_id) {
    const auto said = said_.find(from);
    if (said == said_.end()) return nullptr;
    const auto other = said->second.others.find(untrusted_id);
    return other == said->second.others.end() ? nullptr : &said->second.links.at(other->second);
}

bool Announcements::add_circuit(PeerId from, const ResumedCircuit& untrusted_circuit) {
    AnnouncedLink* link = find(from, untrusted_circuit.setup.link);
    if (link == nullptr || !awaits(from)) return true;
    if (++said_.at(from).items > limits::resumed_per_peer) return false;
    link->circuits[untrusted_circuit.setup.id] = untrusted_circuit;
    return true;
}

bool Announcements::hold_question(PeerId from, LinkId untrusted_link, Bytes question) {
    AnnouncedLink* link = find(from, untrusted_link);
    if (link == nullptr) return false;
    // A long one counts as several.
    std::size_t& items = said_.at(from).items;
    items += 1 + question.size() / sizeof(ResumedCircuit);
    if (items > limits::resumed_per_peer + limits::held_questions) return false;
    link->questions.emplace_back(question.begin(), question.end());
    return true;
}

void Announcements::remove_link(PeerId from, LinkId untrusted_id) {
    if (find(from, untrusted_id) == nullptr) return;
    Statement& said = said_.at(from);
    said.links.erase(said.others.extract(untrusted_id).mapped());
}

void Announcements::remove_circuit(PeerId from, CircuitId untrusted_id) {
    const auto said = said_.find(from);
    if (said == said_.end()) return;
    for (auto& [other, link] : said->second.links) link.circuits.erase(untrusted_id);
}

std::optional<AnnouncedLink> Announcements::take(PeerId from, PeerId other) {
    const auto said = said_.find(from);
    if (said == said_.end()) return std::nullopt;
    auto link = said->second.links.extract(other);
    if (!link) return std::nullopt;
    said->second.others.erase(link.mapped().id);
    return std::move(link.mapped());
}

std::vector<Pairing> Announcements::finish(PeerId peer) {
    std::vector<Pairing> pairings;
    if (ticks_left_.erase(peer) == 0) return pairings;
    std::set<PeerId> others;
    for (const auto& [speaker, said] : said_) {
        if (said.links.contains(peer)) others.insert(speaker);
        if (speaker != peer) continue;
        for (const auto& [other, link] : said.links) others.insert(other);
    }
    for (const PeerId other : others) {
        if (awaits(other)) continue;
        pairings.push_back({{{{peer, take(peer, other)}, {other, take(other, peer)}}}});
    }
    if (is_over()) said_.clear();
    return pairings;
}

}  // namespace circuit::control
