// What outlives a reload: counters, budgets and tables, by name. An entry lasts while some rule
// table or port uses it. For the control thread, and the one that prepares a reload.
#pragma once

#include <map>
#include <memory>
#include <mutex>
#include <string>

namespace ringpipe {

class SharedState {
 public:
  // The object called `key`, made from `arguments` if there is none.
  template <typename T, typename... Arguments>
  std::shared_ptr<T> get(const std::string& key, Arguments&&... arguments) {
    const std::scoped_lock lock{mutex_};
    std::weak_ptr<void>& entry = entries_[key];
    if (const std::shared_ptr<void> living = entry.lock())
      return std::static_pointer_cast<T>(living);
    auto made = std::make_shared<T>(std::forward<Arguments>(arguments)...);
    entry = made;
    return made;
  }

  void forget_unused() {
    const std::scoped_lock lock{mutex_};
    std::erase_if(entries_, [](const auto& entry) { return entry.second.expired(); });
  }

 private:
  std::recursive_mutex mutex_;
  std::map<std::string, std::weak_ptr<void>> entries_;
};

}  // namespace ringpipe
