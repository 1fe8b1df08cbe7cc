#include "pipeline/kubernetes/api_client.hpp"

#include <curl/curl.h>
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::kubernetes {
namespace {

constexpr long ok = 200;

// One request's answer. No exception may pass through libcurl.
struct Transfer {
  CURL* handle;
  const ApiClient::Receiver& receiver;
  const std::atomic<bool>& is_cancelled;
  std::string refusal{};  // the body, unless the status is 200
  std::exception_ptr failure{};

  [[nodiscard]] long status() const {
    long code = 0;
    curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &code);
    return code;
  }

  static std::size_t on_header(char* bytes, std::size_t /*one*/, std::size_t size, void* self) {
    const Transfer& it = *static_cast<Transfer*>(self);
    if (std::string_view{bytes, size} == "\r\n" && it.status() == ok && it.receiver.on_accepted)
      it.receiver.on_accepted();
    return size;
  }
  static std::size_t on_body(char* bytes, std::size_t /*one*/, std::size_t size, void* self) {
    constexpr std::size_t longest_refusal = 16384;
    Transfer& it = *static_cast<Transfer*>(self);
    try {
      if (it.status() == ok) it.receiver.on_bytes({bytes, size});
      if (it.status() != ok && it.refusal.size() < longest_refusal) it.refusal.append(bytes, size);
      return size;
    } catch (...) {
      it.failure = std::current_exception();
      return 0;
    }
  }
  static int on_progress(void* self, curl_off_t /*a*/, curl_off_t /*b*/, curl_off_t /*c*/,
                         curl_off_t /*d*/) {
    return static_cast<Transfer*>(self)->is_cancelled ? 1 : 0;
  }

  [[nodiscard]] ApiError error() const {
    constexpr curl_off_t longest_delay = 60;
    const auto body = nlohmann::json::parse(refusal, nullptr, false);
    const bool has_message = body.contains("message") && body["message"].is_string();
    curl_off_t seconds = 0;
    curl_easy_getinfo(handle, CURLINFO_RETRY_AFTER, &seconds);
    return ApiError{fmt::format("it answers {}{}{}", status(), has_message ? ": " : "",
                                config::printable(has_message ? body.value("message", "") : "")),
                    status(), std::clamp<curl_off_t>(seconds, 0, longest_delay) * second};
  }
};

// The kubelet replaces the token before it expires, so it is read for every request.
std::string read_token(const std::string& path) {
  try {
    const std::string text = config::normalise_text(config::read_file(path, 1 << 20));
    return std::string{config::trim(std::string_view{text}.substr(0, text.find('\n')))};
  } catch (const std::runtime_error& error) {
    throw ApiError{fmt::format("cannot read the token {}: {}", config::quote(path), error.what())};
  }
}

CURL* new_handle() {
  static const CURLcode started = curl_global_init(CURL_GLOBAL_DEFAULT);
  CURL* const handle = started == CURLE_OK ? curl_easy_init() : nullptr;
  if (handle == nullptr) throw std::runtime_error("cannot start libcurl");
  return handle;
}

}  // namespace

ApiClient::ApiClient(ApiServer server, const std::atomic<bool>& is_cancelled)
    : server_(std::move(server)),
      is_cancelled_(is_cancelled),
      handle_(new_handle(), curl_easy_cleanup) {
  CURL* const handle = handle_.get();
  curl_easy_setopt(handle, CURLOPT_CAINFO, (server_.account + "/ca.crt").c_str());
  curl_easy_setopt(handle, CURLOPT_CAPATH, nullptr);
  curl_easy_setopt(handle, CURLOPT_PROXY, "");  // which a cluster may set for the way out
  curl_easy_setopt(handle, CURLOPT_USERAGENT, "ringpipe/" RINGPIPE_VERSION);
  curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, CURL_HTTP_VERSION_1_1);
  curl_easy_setopt(handle, CURLOPT_ACCEPT_ENCODING, "gzip");
  curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
  curl_easy_setopt(handle, CURLOPT_CONNECTTIMEOUT, 5L);
  curl_easy_setopt(handle, CURLOPT_TCP_KEEPALIVE, 1L);
  curl_easy_setopt(handle, CURLOPT_TCP_KEEPIDLE, 5L);
  curl_easy_setopt(handle, CURLOPT_TCP_KEEPINTVL, 2L);
  curl_easy_setopt(handle, CURLOPT_HEADERFUNCTION, Transfer::on_header);
  curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, Transfer::on_body);
  curl_easy_setopt(handle, CURLOPT_XFERINFOFUNCTION, Transfer::on_progress);
  curl_easy_setopt(handle, CURLOPT_NOPROGRESS, 0L);
}

void ApiClient::get(const std::string& path, Time longest, const Receiver& receiver) {
  CURL* const handle = handle_.get();
  const std::string authorization =
      "Authorization: Bearer " + read_token(server_.account + "/token");
  const std::unique_ptr<curl_slist, void (*)(curl_slist*)> headers{
      curl_slist_append(curl_slist_append(nullptr, "Accept: application/json"),
                        authorization.c_str()),
      curl_slist_free_all};
  Transfer transfer{handle, receiver, is_cancelled_};
  std::array<char, CURL_ERROR_SIZE> cause{};
  curl_easy_setopt(handle, CURLOPT_URL, (server_.url + path).c_str());
  curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers.get());
  curl_easy_setopt(handle, CURLOPT_TIMEOUT_MS, static_cast<long>(longest / millisecond));
  curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, cause.data());
  for (const CURLoption data : {CURLOPT_HEADERDATA, CURLOPT_WRITEDATA, CURLOPT_XFERINFODATA})
    curl_easy_setopt(handle, data, &transfer);
  const CURLcode result = curl_easy_perform(handle);
  // Closing a connection may use these after they have gone.
  curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, nullptr);
  curl_easy_setopt(handle, CURLOPT_HTTPHEADER, nullptr);
  if (transfer.failure) std::rethrow_exception(transfer.failure);
  if (result != CURLE_OK) throw ApiError{cause[0] != 0 ? cause.data() : curl_easy_strerror(result)};
  if (transfer.status() != ok) throw transfer.error();
}

std::string ApiClient::escape(std::string_view text) {
  const std::unique_ptr<char, void (*)(void*)> escaped{
      curl_easy_escape(nullptr, std::string{text}.c_str(), 0), curl_free};
  if (!escaped) throw std::bad_alloc{};
  return escaped.get();
}

}  // namespace ringpipe::kubernetes
