// Keeps a copy of one of the API's collections, on a thread of its own: it lists the collection a
// page at a time and then watches it. After any failure it lists again, and until then the old
// copy stays.
#pragma once

#include <condition_variable>
#include <map>
#include <mutex>
#include <nlohmann/json.hpp>
#include <thread>

#include "pipeline/kubernetes/api_client.hpp"

namespace ringpipe::kubernetes {

using Json = nlohmann::json;

class Watch {
 public:
  using Objects = std::map<std::string, Json>;  // by UID

  struct Setting {
    std::string what;  // for the log
    std::string path, selector;
    Json (*trim)(const Json& object);  // keeps what is needed of an object
    std::function<void()> on_change;   // called on the watch's thread
  };
  struct Changes {
    Objects objects;
    std::vector<Json> deleted;  // as they last were
  };

  Watch(const ApiServer& server, Setting setting);
  Watch(const Watch&) = delete;
  Watch& operator=(const Watch&) = delete;
  ~Watch();

  void cancel();
  // None if nothing has changed since the last call.
  std::optional<Changes> take_changes();
  [[nodiscard]] bool has_listed() const { return has_listed_; }
  // Whether the API's last answer was that the collection may not be read, or does not exist.
  [[nodiscard]] bool is_forbidden() const { return is_forbidden_; }
  // Whether it would hear of a change now.
  [[nodiscard]] bool is_current() const { return is_current_; }

 private:
  void run();
  void list();
  void watch();
  void take_event(const Json& event);
  void set_current(bool is_current);
  void pause(Time time);
  [[nodiscard]] std::string url_with(const std::string& query) const;

  Setting setting_;
  std::atomic<bool> is_cancelled_{false}, has_listed_{false}, is_current_{false};
  std::atomic<bool> is_forbidden_{false};
  ApiClient client_;
  std::string version_;  // the resourceVersion from which to watch
  bool has_failed_ = false;

  std::mutex mutex_;
  std::condition_variable cancellation_;
  Changes copy_;
  bool has_changed_ = false;
  std::thread thread_;
};

}  // namespace ringpipe::kubernetes
