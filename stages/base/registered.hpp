// Lets a kind of port or action announce itself from its own file, before main starts.
#pragma once

#include <algorithm>
#include <string_view>
#include <vector>

namespace ringpipe {

// Defining a static object of `Kind`, which derives from this, adds it to the list.
template <typename Kind>
class Registered {
 public:
  Registered(const Registered&) = delete;
  Registered& operator=(const Registered&) = delete;

  // In the order in which their files are linked.
  static const std::vector<const Kind*>& all() { return list(); }
  // The loader has made sure that there is one.
  static const Kind& named(std::string_view key) {
    return **std::ranges::find(list(), key, [](const Kind* kind) { return kind->syntax.key; });
  }

 protected:
  explicit Registered(const Kind* kind) { list().push_back(kind); }
  ~Registered() = default;

 private:
  static std::vector<const Kind*>& list() {
    static std::vector<const Kind*> kinds;
    return kinds;
  }
};

}  // namespace ringpipe
