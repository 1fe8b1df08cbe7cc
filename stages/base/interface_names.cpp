#include "stages/base/interface_names.hpp"

#include <bit>

namespace ringpipe {
namespace {

using Words = std::array<std::uint64_t, sizeof(InterfaceNames::Text) / 8>;

}  // namespace

constinit InterfaceNames interface_names;

InterfaceNames::Number InterfaceNames::add(std::string_view name) {
  Text text{};
  name.copy(text.data(), text.size() - 1);
  const auto words = std::bit_cast<Words>(text);
  const std::scoped_lock lock{mutex_};
  for (std::size_t tries = 0; tries < slots_.size(); ++tries) {
    Slot& slot = slots_[++last_ % slots_.size()];
    if (last_ == 0 || slot.is_in_use) continue;
    slot.is_in_use = true;
    slot.number = 0;
    for (std::size_t i = 0; i < words.size(); ++i) slot.words[i] = words[i];
    return slot.number = last_;
  }
  return 0;
}

void InterfaceNames::release(Number number) {
  const std::scoped_lock lock{mutex_};
  if (number != 0) slots_[number % slots_.size()].is_in_use = false;
}

// The number is compared last: `add` clears it before it changes a word.
InterfaceNames::Text InterfaceNames::text_of(Number number) const {
  const Slot& slot = slots_[number % slots_.size()];
  Words words{};
  for (std::size_t i = 0; i < words.size(); ++i) words[i] = slot.words[i];
  return number != 0 && slot.number == number ? std::bit_cast<Text>(words) : Text{};
}

}  // namespace ringpipe
