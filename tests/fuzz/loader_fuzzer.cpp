// Any bytes as a configuration or a list: it loads, or is refused with config::Error.
#include <sys/mman.h>
#include <unistd.h>

#include "config/address_list.hpp"
#include "config/text.hpp"
#include "stages/registry.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe;
  const std::string bytes{data, data + size};
  config::Vocabulary words = vocabulary();
  static const int list = memfd_create("list", 0);
  if (ftruncate(list, 0) != 0 || pwrite(list, data, size, 0) < 0) std::abort();
  const std::string file = "{file: /proc/self/fd/" + std::to_string(list) + "}";
  for (const std::string& use : {"ports: {in: {interface: " + file + "}}",
                                 "ports: {in: {generate: {}}}\nflows: {}\nnames: " + file}) {
    try {
      config::load_text(use + "\nrules: {from: in, drop: true}", "fuzz.yaml", words);
    } catch (const config::Error&) {
    }
  }
  // An address list could name any file on the machine, and a filter any host to look up.
  const std::string text = config::normalise_text(bytes);
  if (text.find("file") != std::string::npos) return 0;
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
