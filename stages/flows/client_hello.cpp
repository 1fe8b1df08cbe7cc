#include "stages/flows/client_hello.hpp"

#include <algorithm>

#include "stages/flows/byte_reader.hpp"

namespace ringpipe {
namespace {

using Status = Hello::Status;

constexpr std::size_t message_header = 4;

std::string_view name_in(Bytes extensions) {
  constexpr unsigned server_name = 0, host_name = 0;
  for (ByteReader list{extensions}; !list.rest().empty();) {
    const std::uint64_t type = list.number(2);
    ByteReader extension{list.vector(2)};  // empty if it is cut short
    if (type != server_name) continue;
    for (ByteReader names{extension.vector(2)}; !names.rest().empty();) {
      const std::uint64_t kind = names.number(1);
      const Bytes name = names.vector(2);
      if (kind == host_name) return {reinterpret_cast<const char*>(name.data()), name.size()};
    }
  }
  return {};
}

}  // namespace

std::size_t preamble_size(Bytes payload) {
  using namespace std::string_view_literals;
  constexpr std::string_view signature = "\r\n\r\n\0\r\nQUIT\n"sv;
  constexpr std::string_view mysql_request = "\x20\0\0\1"sv;  // its length and sequence number
  constexpr std::size_t longest_line = 107, fixed_size = 16, mysql_request_size = 36;
  const std::string_view text{reinterpret_cast<const char*>(payload.data()), payload.size()};
  if (text.starts_with("PROXY ")) return text.substr(0, longest_line).find('\n') + 1;
  if (const std::size_t end = text.starts_with("CONNECT ") ? text.find("\r\n\r\n") : text.npos;
      end != text.npos)
    return end + 4;
  if (text.starts_with(mysql_request)) return std::min(payload.size(), mysql_request_size);
  if (!text.starts_with(signature) || payload.size() < fixed_size) return 0;
  return std::min(payload.size(), fixed_size + load_be16(&payload[fixed_size - 2]));
}

Hello read_hello(Bytes message) {
  constexpr std::size_t version_and_random = 2 + 32;
  if (message.size() < message_header) return {Status::incomplete, message_header};
  ByteReader header{message};
  if (header.number(1) != tls::client_hello) return {};
  const std::size_t length = header.number(3);
  if (message_header + length > longest_hello) return {};
  const bool is_whole = length <= header.rest().size();

  ByteReader body{is_whole ? header.take(length) : header.rest()};
  body.take(version_and_random);
  body.vector(1);  // the session
  body.vector(2);  // cipher suites
  body.vector(1);  // compression methods
  if (is_whole)
    return body.ran_out() ? Hello{} : Hello{Status::complete, 0, name_in(body.vector(2))};
  body.take(2);  // the extensions' length
  return {Status::incomplete, message_header + length, name_in(body.rest())};
}

Hello read_hello_records(Bytes stream, HelloBytes& message) {
  std::size_t size = 0;
  Hello hello = read_hello({});
  ByteReader records{stream};
  while (hello.status == Status::incomplete && records.rest().size() > tls::record_header_size) {
    if (records.number(1) != tls::handshake) return {};
    records.take(2);  // the version
    const std::size_t length = records.number(2);
    const Bytes part =
        records.take(std::min({length, records.rest().size(), message.size() - size}));
    if (part.empty()) return {};
    std::ranges::copy(part, &message[size]);
    size += part.size();
    hello = read_hello(Bytes{message}.first(size));
  }
  if (hello.status == Status::incomplete) hello.needed += stream.size() - size;
  return hello;
}

}  // namespace ringpipe
