// What is wrong with a configuration, and where.
#pragma once

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace ringpipe::config {

struct Place {
  std::string file{};
  int line = 0;  // from 1; 0 is the file as a whole
  int column = 0;
};

// "file:line:column: message"
std::string located(const Place& place, std::string_view message);

// Wrong usage or configuration, which ends the program with status 2. One problem a line.
class Error : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
  Error(const Place& place, std::string_view message) : Error(located(place, message)) {}
};

// Collects problems, so that one attempt reports all of a file's.
class Problems {
 public:
  void add(const Place& place, std::string_view message);
  [[nodiscard]] std::size_t count() const { return found_.size(); }
  // Throws them as one Error, in the order of their lines.
  void throw_if_any();

 private:
  std::vector<std::pair<std::pair<int, int>, std::string>> found_;  // by line and column
};

// `text` in double quotes, shortened, with anything that a terminal would act on escaped.
std::string quote(std::string_view text);

// `; did you mean "nearest"?`, or the choices if none is near.
std::string suggestion(std::string_view word, const std::vector<std::string_view>& choices);

}  // namespace ringpipe::config
