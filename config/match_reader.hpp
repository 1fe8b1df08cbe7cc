// Reads a rule's `match`.
#pragma once

#include <map>

#include "config/loader.hpp"

namespace ringpipe::config {

// A name such as "tcp", or a number.
std::optional<std::uint8_t> parse_protocol(std::string_view text);

class MatchReader {
 public:
  MatchReader(const Vocabulary& vocabulary, std::vector<ListFile>& list_files)
      : vocabulary_(vocabulary), list_files_(list_files) {}

  Match read(const Value& map, const std::string& rule);

 private:
  std::vector<Field> flow_fields(FlowMatch& flow);
  AddressList addresses(const Value& value);
  AddressList list_file(const Value& path);
  std::vector<NameList> server_names(const Value& value);
  NameList name_file(const Value& path);
  void count(const Value& value, std::size_t more);

  const Vocabulary& vocabulary_;
  std::vector<ListFile>& list_files_;
  std::map<std::string, AddressList> lists_by_path_;
  std::map<std::string, NameList> names_by_path_;
  std::size_t addresses_ = 0;
  std::size_t names_ = 0;
};

}  // namespace ringpipe::config
