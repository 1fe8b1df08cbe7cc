// Any bytes as a configuration: it loads, or is refused with config::Error.
#include "config/address_list.hpp"
#include "config/text.hpp"
#include "stages/registry.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe;
  const std::string bytes{data, data + size};
  // An address list could name any file on the machine, and a filter any host to look up.
  const std::string text = config::normalise_text(bytes);
  if (text.find("file") != std::string::npos) return 0;
  config::Vocabulary words = vocabulary();
  words.check_filter = [](const std::string& /*expression*/) {};
  try {
    config::load_text(bytes, "fuzz.yaml", words);
  } catch (const config::Error&) {
  }
  try {
    config::parse_address_list(text, "fuzz.txt");
  } catch (const config::Error&) {
  }
  return 0;
}
