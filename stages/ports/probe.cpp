#include "stages/ports/probe.hpp"

#include <cstring>

#include <fmt/core.h>

#include "config/text.hpp"
#include "stages/base/log.hpp"
#include "stages/base/unix_address.hpp"

namespace ringpipe {

using Kind = config::Probe::Kind;

Probe::Probe(config::Probe settings, SharedState& state)
    : settings_(std::move(settings)), own_endpoints_(OwnEndpoints::of(state, settings_.endpoint)) {}

void Probe::reconfigure(config::Probe settings, SharedState& state) {
  Probe fresh{std::move(settings), state};
  const auto target_of = [](const config::Probe& probe) {
    return std::tie(probe.kind, probe.endpoint, probe.path);
  };
  if (target_of(fresh.settings_) == target_of(settings_)) {
    fresh.verdict_ = verdict_;
    fresh.failure_ = failure_;
  }
  *this = std::move(fresh);
}

void Probe::handle_events() {
  const Time now = steady_time();
  if (!dialer_) {
    if (began_ != 0 && now - began_ < settings_.every) return;
    began_ = now;
    if (settings_.kind == Kind::unix_socket) return note_result(ask_unix_socket());
    dialer_ = dial();
    has_asked_ = false;
    reply_.clear();
  }
  const bool had_asked = has_asked_;
  const Answer answer = ask_over_tcp(*dialer_);
  // The control thread may have been busy, so a request that has only now been sent gets a turn.
  if (!answer && (now - began_ < settings_.timeout || had_asked != has_asked_)) return;
  dialer_.reset();
  note_result(answer.value_or(Result{"no answer in time"}));
}

void Probe::prepare(Wait& wait) const {
  if (dialer_)
    has_asked_ ? wait.for_input(dialer_->socket.get()) : wait.for_output(dialer_->socket.get());
  const Time due = began_ + (dialer_ ? settings_.timeout : settings_.every);
  wait.at_most(due - std::min(due, steady_time()));
}

// 0 is a pass. Over IPv4, EADDRNOTAVAIL means that this host has no free source port.
Probe::Result Probe::result_of(int error) const {
  if (error == 0) return {};
  return {std::strerror(error),
          error == EMFILE || error == ENFILE || error == ENOBUFS || error == ENOMEM ||
              (error == EADDRNOTAVAIL && settings_.endpoint.host.family == config::Family::ipv4)};
}

Probe::Result Probe::ask_unix_socket() const {
  try {
    const UnixAddress address{settings_.path};
    int cause = EPROTOTYPE;
    for (const int type : {SOCK_STREAM, SOCK_SEQPACKET, SOCK_DGRAM}) {
      if (cause != EPROTOTYPE) break;
      const Socket socket{AF_UNIX, type | SOCK_NONBLOCK};
      cause = socket && address.use(connect, socket) ? 0 : errno;
    }
    if (cause == EAGAIN) return {"it accepts no connection"};
    return result_of(cause);
  } catch (const std::runtime_error& error) {
    return {error.what()};
  }
}

// Binding first takes a port for this connection alone, so it is done only if an input may see it.
Dialer Probe::dial() {
  if (!own_endpoints_->has_readers) return Dialer{settings_.endpoint};
  const SocketAddress any_port{config::Endpoint{}, SocketAddress{settings_.endpoint}.family()};
  Socket socket{any_port.family(), SOCK_STREAM | SOCK_NONBLOCK};
  if (socket && bind(socket.get(), any_port.get(), any_port.size()) == 0)
    own_endpoints_->begin_connecting(socket.local_port());
  Dialer dialer{settings_.endpoint, std::move(socket)};
  own_endpoints_->add(dialer.socket.local_endpoint());
  return dialer;
}

Probe::Answer Probe::ask_over_tcp(Dialer& dialer) {
  const int result = dialer.result();
  if (result == EINPROGRESS) return std::nullopt;
  if (result != 0 || settings_.kind == Kind::tcp) return result_of(result);
  if (!std::exchange(has_asked_, true)) {
    const std::string request = fmt::format(
        "GET {} HTTP/1.1\r\nHost: {}\r\nUser-Agent: ringpipe\r\nConnection: close\r\n\r\n",
        settings_.path, to_text(settings_.endpoint));
    if (send(dialer.socket.get(), request.data(), request.size(), MSG_NOSIGNAL) < 0)
      return result_of(errno);
  }
  return read_http_status(dialer.socket);
}

// As in Kubernetes, a status from 200 to 399 passes.
Probe::Answer Probe::read_http_status(const Socket& socket) {
  constexpr std::string_view shape = "HTTP/1.1 200";
  std::array<char, 4096> part{};
  const ssize_t count = recv(socket.get(), part.data(), part.size(), 0);
  if (count < 0) return errno == EAGAIN ? Answer{} : result_of(errno);
  if (count == 0) return Result{"it closed the connection without an answer"};
  if (reply_.append(part.data(), count).size() < shape.size()) return std::nullopt;
  const auto status = config::parse_integer(reply_.substr(shape.size() - 3, 3));
  if (!reply_.starts_with("HTTP/1.") || !status) return Result{"the answer is not HTTP"};
  return Result{*status >= 200 && *status < 400 ? "" : fmt::format("status {}", *status)};
}

void Probe::note_result(const Result& result) {
  if (result.is_own_fault) {
    return log::warning("cannot probe {}, so its port keeps its state: {}", target(),
                        result.failure);
  }
  const bool has_passed = result.failure.empty();
  if (!has_passed) failure_ = result.failure;
  contrary_answers_ = has_passed == is_failing() ? contrary_answers_ + 1 : 0;
  const unsigned needed = is_failing() ? settings_.up_after : settings_.down_after;
  if (std::exchange(has_answered_, true) && contrary_answers_ < needed) return;
  verdict_ = has_passed ? Verdict::passing : Verdict::failing;
  contrary_answers_ = 0;
}

// Without a URL's path, which may hold a secret.
std::string Probe::target() const {
  return settings_.kind == Kind::unix_socket ? settings_.path : to_text(settings_.endpoint);
}

std::string Probe::cause() const {
  return is_pending() ? fmt::format("the probe of {} has not answered yet", target())
                      : fmt::format("the probe of {} fails: {}", target(), failure_);
}

}  // namespace ringpipe
