#include "config/socket_reader.hpp"

#include <algorithm>

#include <grp.h>

#include "config/loader.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

bool is_remote(const std::optional<Endpoint>& endpoint) {
  return endpoint && endpoint->port != 0 && endpoint->host.address != Address{};
}

void read_url(const Value& value, Probe& probe) {
  constexpr std::string_view scheme = "http://";
  constexpr std::size_t longest = 1024;
  const std::string text{trim(value.text())};
  const std::string url = text.substr(0, text.find('#'));
  const std::size_t path = std::min(url.find_first_of("/?", scheme.size()), url.size());
  std::optional<Endpoint> endpoint;
  if (lower_case(url).starts_with(scheme) && url.size() <= longest &&
      std::ranges::all_of(url, [](char letter) { return letter > ' ' && letter <= '~'; })) {
    const std::string host = url.substr(scheme.size(), path - scheme.size());
    const bool has_port = host.find(':') != std::string::npos && !host.ends_with(']');
    endpoint = parse_endpoint(has_port ? host : host + ":80");
  }
  if (!endpoint || !is_remote(endpoint)) {
    value.expected(
        "a URL like http://192.0.2.8:9000/health, with an address for its host; there is no TLS, "
        "and names are not looked up");
  }
  probe.kind = Probe::Kind::http;
  probe.endpoint = *endpoint;
  probe.path = (url[path] == '/' ? "" : "/") + url.substr(path);
}

std::uint64_t read_interval(const Value& value) {
  using namespace std::chrono_literals;
  if (value.duration() < 10ms || value.duration() > 24h) value.expected("a time from 10ms to 24h");
  return value.duration().count();
}

// As for chown(1), a name is tried before a number.
std::uint32_t read_group(const Value& value) {
  constexpr std::uint64_t no_group = 0xffff'ffff;
  const std::string name{trim(value.text())};
  if (const group* const known = getgrnam(name.c_str())) return known->gr_gid;
  const std::uint64_t number = parse_integer(name).value_or(no_group);
  if (number >= no_group)
    value.fail("unknown group " + quote(name) + "; create it with groupadd, or give its number");
  return static_cast<std::uint32_t>(number);
}

}  // namespace

Endpoint read_local_endpoint(const Value& value) {
  const std::optional<Endpoint> endpoint = parse_endpoint(trim(value.text()));
  if (!endpoint || endpoint->port == 0)
    value.expected(R"(an address and a port, like 127.0.0.1:57012, or ":4789" for every address)");
  return *endpoint;
}

Endpoint read_remote_endpoint(const Value& value) {
  const std::optional<Endpoint> endpoint = parse_endpoint(trim(value.text()));
  if (!endpoint || !is_remote(endpoint))
    value.expected("an address and a port, like 192.0.2.7:57012; names are not looked up");
  return *endpoint;
}

Probe read_probe(const Value& map) {
  Probe probe;
  const auto read_path = [&](const Value& value) {
    probe.kind = Probe::Kind::unix_socket;
    probe.path = value.path();
  };
  const bool keys_known = map.fields(
      "\"probe\"",
      {{"tcp", [&](const Value& value) { probe.endpoint = read_remote_endpoint(value); }},
       {"http", [&](const Value& value) { read_url(value, probe); }},
       {"unix", read_path},
       {"every", [&](const Value& value) { probe.every = read_interval(value); }},
       {"timeout", [&](const Value& value) { probe.timeout = read_interval(value); }},
       {"down_after", [&](const Value& value) { value.read_into(probe.down_after, 1, 1000); }},
       {"up_after", [&](const Value& value) { value.read_into(probe.up_after, 1, 1000); }}});
  if (keys_known && int{map.has("tcp")} + int{map.has("http")} + int{map.has("unix")} != 1)
    map.fail("\"probe\" needs exactly one of tcp, http and unix");
  constexpr std::uint64_t least_timeout = 250'000'000;
  if (probe.timeout == 0) probe.timeout = std::max(probe.every, least_timeout);
  return probe;
}

void read_control(const Value& map, Config& config) {
  map.fields("\"control\"",
             {{"socket", [&](const Value& value) { config.control_socket = value.path(); }, true},
              {"group", [&](const Value& value) { config.control_group = read_group(value); }}});
}

}  // namespace ringpipe::config
