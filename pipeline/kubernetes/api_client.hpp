// Reads from the Kubernetes API with a service account's token, through libcurl.
#pragma once

#include <atomic>
#include <functional>
#include <memory>
#include <stdexcept>
#include <string>

#include "stages/base/clock.hpp"

namespace ringpipe::kubernetes {

struct ApiServer {
  std::string url;
  std::string account;  // the folder that holds "token" and "ca.crt"
};

struct ApiError : std::runtime_error {
  static constexpr long gone = 410;

  explicit ApiError(const std::string& message, long its_status = 0, Time its_delay = 0)
      : std::runtime_error(message), status(its_status), retry_after(its_delay) {}

  long status;  // HTTP's, or 0 if there was no answer
  Time retry_after;
};

// For one thread. It keeps its connection from one request to the next.
class ApiClient {
 public:
  struct Receiver {
    std::function<void()> on_accepted;
    std::function<void(std::string_view)> on_bytes;
  };

  // A request ends within a second once `is_cancelled`.
  ApiClient(ApiServer server, const std::atomic<bool>& is_cancelled);

  // Throws ApiError, or what the receiver has thrown.
  void get(const std::string& path, Time longest, const Receiver& receiver);

  // As a part of a URL.
  static std::string escape(std::string_view text);

 private:
  ApiServer server_;
  const std::atomic<bool>& is_cancelled_;
  std::unique_ptr<void, void (*)(void*)> handle_;
};

}  // namespace ringpipe::kubernetes
