#include "stages/flows/server_names.hpp"

#include <algorithm>
#include <random>
#include <utility>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

// Many flows share a name.
std::size_t names_for(std::size_t flows) {
  return std::max(flows / 4, std::min<std::size_t>(flows + 512, 1 << 16));
}

std::size_t home_of(std::string_view entry, std::size_t slots) {
  return std::hash<std::string_view>{}(entry) & (slots - 1);
}

}  // namespace

std::size_t NameStore::bytes_for(std::size_t flows) {
  return names_for(flows) * sizeof(ServerName) + HashIndex::bytes_for(names_for(flows));
}

NameStore::NameStore(std::size_t flows)
    : capacity_(names_for(flows)),
      names_(capacity_ + 1),
      index_(capacity_),
      seed_(mix(std::random_device{}())) {}

std::uint32_t NameStore::hash_of(std::string_view name) const {
  return hash_name(name, seed_) >> 32;
}

std::uint32_t NameStore::acquire(std::string_view name) {
  NameText text;
  if (name.ends_with('.')) name.remove_suffix(1);
  text.size = name.size();
  std::ranges::transform(name, text.letters.begin(), [](char letter) {
    return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
  });
  const std::uint32_t hash = hash_of(text.view());
  std::uint32_t number = index_.find(
      hash, [&](std::uint32_t known) { return names_[known].text.view() == text.view(); });
  if (number == HashIndex::none) {
    if (free_ == 0 && used_ == capacity_) return HashIndex::none;
    number = free_ != 0 ? std::exchange(free_, names_[free_].users) : ++used_;
    names_[number] = {.text = text};
    index_.insert(hash, number);
  }
  ++names_[number].users;
  return number;
}

void NameStore::release(std::uint32_t number) {
  ServerName& name = names_[number];
  if (--name.users != 0) return;
  index_.erase(hash_of(name.text.view()), number);
  name.users = std::exchange(free_, number);
}

NameSet::NameSet(config::NameList names, std::uint32_t table, std::size_t position)
    : names_(std::move(names)),
      slots_(std::bit_ceil(2 * names_->size() + 1)),
      table_(table),
      bit_(position < 32 ? 1U << position : 0) {
  for (std::uint32_t number = 1; number <= names_->size(); ++number) {
    const std::string& entry = (*names_)[number - 1];
    std::size_t at = home_of(entry, slots_.size());
    while (slots_[at] != 0 && (*names_)[slots_[at] - 1] != entry)
      at = (at + 1) & (slots_.size() - 1);
    slots_[at] = number;
  }
}

bool NameSet::has(std::string_view entry) const {
  for (std::size_t at = home_of(entry, slots_.size()); slots_[at] != 0;
       at = (at + 1) & (slots_.size() - 1)) {
    if ((*names_)[slots_[at] - 1] == entry) return true;
  }
  return false;
}

bool NameSet::search_and_note(ServerName& name) const {
  const bool found =
      any_entry_for(name.text.view(), [this](std::string_view entry) { return has(entry); });
  if (std::exchange(name.table, table_) != table_) name.asked = name.found = 0;
  name.asked |= bit_;
  name.found |= found ? bit_ : 0;
  return found;
}

}  // namespace ringpipe
