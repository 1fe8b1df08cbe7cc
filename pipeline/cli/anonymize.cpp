// `anonymize`: says what addresses become under a key, or what they were. It also makes a key.
#include "pipeline/cli/anonymize.hpp"

#include <netinet/ether.h>

#include <filesystem>

#include <fmt/format.h>

#include "config/text.hpp"

namespace ringpipe::cli {
namespace {

using anonymize::AddressMap;

AddressMap map_of(const std::string& key_file) {
  try {
    return AddressMap{anonymize::read_key(key_file)};
  } catch (const std::invalid_argument& error) {
    throw config::Error(error.what());
  }
}

// Returns the one result, or with `reverses` every address that the given one may have been.
std::vector<std::string> translate(const AddressMap& map, const std::string& word, bool reverses) {
  std::vector<std::string> texts;
  if (const std::optional<config::Prefix> ip = config::parse_address(word)) {
    for (const config::Address& address : reverses ? map.ip_origins(ip->address, ip->family)
                                                   : std::vector{map.ip(ip->address, ip->family)})
      texts.push_back(to_text(address, ip->family));
    return texts;
  }
  ether_addr parsed{};
  if (word.size() > std::strlen("00:00:00:00:00:00") ||
      ether_aton_r(word.c_str(), &parsed) == nullptr) {
    // A word as long as a key may be one, so it is not repeated.
    throw config::Error((word.size() < 2 * sizeof(anonymize::Key) ? config::quote(word) : "that") +
                        " is not an IPv4, IPv6 or MAC address");
  }
  const auto mac = load<wire::Mac>(&parsed);
  for (const wire::Mac& address : reverses ? map.mac_origins(mac) : std::vector{map.mac(mac)})
    texts.push_back(fmt::format("{:02x}", fmt::join(address, ":")));
  return texts;
}

}  // namespace

std::unique_ptr<anonymize::Anonymizer> anonymizer_for(const Options& options) {
  if (!options.key_file) return nullptr;
  if (std::error_code absent; std::filesystem::equivalent(*options.key_file, options.write, absent))
    throw config::Error("the capture would replace the key file; give -w another name");
  return std::make_unique<anonymize::Anonymizer>(map_of(*options.key_file));
}

int map_addresses(const Options& options) {
  const std::string key_file = options.key_file.value_or("");
  if (options.makes_key) {
    anonymize::write_new_key(key_file);
    return 0;
  }
  if (options.addresses.empty()) throw config::Error("anonymize needs addresses, or --new-key");
  const AddressMap map = map_of(key_file);
  for (const std::string& address : options.addresses) {
    const std::vector<std::string> results =
        translate(map, std::string{config::trim(address)}, options.reverses);
    if (results.empty())
      throw std::runtime_error("no address becomes " + config::quote(address) + " with this key");
    fmt::print("{}\n", results.front());
    if (results.size() == 1) continue;
    std::fflush(stdout);
    fmt::print(stderr, "{} may also have been {}\n", address, results.back());
  }
  return 0;
}

}  // namespace ringpipe::cli
