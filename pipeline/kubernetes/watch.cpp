#include "pipeline/kubernetes/watch.hpp"

#include <random>

#include "config/text.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::kubernetes {
namespace {

constexpr Time first_delay = 250 * millisecond, longest_delay = 8 * second;
// A watch is renewed this often, so that a server which has hung is noticed.
constexpr unsigned watch_seconds = 30;
constexpr std::size_t largest_answer = std::size_t{32} << 20;

void gather(std::string& text, std::string_view more) {
  if (text.size() > largest_answer) throw ApiError{"its answer is larger than 32 MiB"};
  text += more;
}

std::string uid_of(const Json& object) { return object.at("metadata").at("uid"); }

}  // namespace

Watch::Watch(const ApiServer& server, Setting setting)
    : setting_(std::move(setting)), client_(server, is_cancelled_), thread_(&Watch::run, this) {}

Watch::~Watch() {
  cancel();
  thread_.join();
}

void Watch::cancel() {
  const std::scoped_lock lock{mutex_};
  is_cancelled_ = true;
  cancellation_.notify_all();
}

std::optional<Watch::Changes> Watch::take_changes() {
  const std::scoped_lock lock{mutex_};
  if (!std::exchange(has_changed_, false)) return std::nullopt;
  return Changes{copy_.objects, std::exchange(copy_.deleted, {})};
}

void Watch::pause(Time time) {
  std::unique_lock lock{mutex_};
  cancellation_.wait_for(lock, std::chrono::nanoseconds{time},
                         [this] { return is_cancelled_.load(); });
}

void Watch::set_current(bool is_current) {
  if (is_current && std::exchange(has_failed_, false))
    log::info("the API tells of {} again", setting_.what);
  if (is_current_.exchange(is_current) != is_current) setting_.on_change();
}

// The delays are random, so that every node does not return to a restarted server at once.
void Watch::run() {
  std::minstd_rand dice{std::random_device{}()};
  for (Time delay = first_delay; !is_cancelled_;) {
    const Time began = steady_time();
    Time least_pause = 0;
    try {
      list();
      while (!is_cancelled_) watch();
    } catch (const std::exception& error) {
      const auto* const refusal = dynamic_cast<const ApiError*>(&error);
      if (is_cancelled_) return;
      is_forbidden_ = refusal != nullptr && (refusal->status == 403 || refusal->status == 404);
      if (refusal != nullptr) least_pause = refusal->retry_after;
      // That a version has expired is routine, unless it does so again and again.
      if (refusal == nullptr || refusal->status != ApiError::gone || delay > 2 * second) {
        log::warning("cannot follow {} in the API, so {}: {}", setting_.what,
                     has_listed_ ? "they stay as they were" : "none is known yet",
                     config::printable(error.what()));
        has_failed_ = true;
        set_current(false);
      }
    }
    if (steady_time() - began > longest_delay) delay = first_delay;
    pause(std::max(least_pause, std::uniform_int_distribution{delay / 2, delay}(dice)));
    delay = std::min(2 * delay, longest_delay);
  }
}

std::string Watch::url_with(const std::string& query) const {
  return setting_.path + "?" + query +
         (setting_.selector.empty() ? ""
                                    : "&labelSelector=" + ApiClient::escape(setting_.selector));
}

// A page may be empty and still have a successor.
void Watch::list() {
  Objects found;
  std::string next;
  do {
    std::string text;
    client_.get(
        url_with("limit=200" + (next.empty() ? "" : "&continue=" + ApiClient::escape(next))),
        watch_seconds * second, {{}, [&](std::string_view more) { gather(text, more); }});
    const Json page = Json::parse(text);
    for (const Json& object : page.at("items")) found[uid_of(object)] = setting_.trim(object);
    version_ = page.at("metadata").at("resourceVersion");
    next = page["metadata"].value("continue", "");
  } while (!next.empty());
  {
    const std::scoped_lock lock{mutex_};
    copy_.objects = std::move(found);
    has_listed_ = has_changed_ = true;
    is_forbidden_ = false;
  }
  setting_.on_change();
}

void Watch::watch() {
  const Time began = steady_time();
  std::string pending;
  const auto take_lines = [&](std::string_view more) {
    for (std::size_t end = 0; (end = more.find('\n')) != std::string_view::npos;) {
      gather(pending, more.substr(0, end));
      more.remove_prefix(end + 1);
      if (!pending.empty()) take_event(Json::parse(std::exchange(pending, {})));
    }
    gather(pending, more);
  };
  client_.get(
      url_with(fmt::format("watch=1&allowWatchBookmarks=true&timeoutSeconds={}&resourceVersion={}",
                           watch_seconds, ApiClient::escape(version_))),
      (watch_seconds + 10) * second, {[this] { set_current(true); }, take_lines});
  if (!pending.empty()) take_event(Json::parse(pending));
  // A server that ends every watch at once must not be asked in a tight loop.
  if (steady_time() - began < second) pause(first_delay);
}

void Watch::take_event(const Json& event) {
  const std::string type = event.at("type");
  const Json& object = event.at("object");
  if (type == "ERROR")
    throw ApiError{object.value("message", "an error"), object.value("code", 0L)};
  version_ = object.at("metadata").at("resourceVersion");
  if (type == "BOOKMARK") return;
  Json trimmed = setting_.trim(object);
  {
    const std::scoped_lock lock{mutex_};
    if (type == "DELETED") {
      copy_.objects.erase(uid_of(object));
      copy_.deleted.push_back(std::move(trimmed));
    } else if (Json& known = copy_.objects[uid_of(object)]; known != trimmed) {
      known = std::move(trimmed);
    } else {
      return;
    }
    has_changed_ = true;
  }
  setting_.on_change();
}

}  // namespace ringpipe::kubernetes
