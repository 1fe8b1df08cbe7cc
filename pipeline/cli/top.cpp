// `top`: keeps the status on a terminal, up to date.
#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>

#include <fmt/format.h>

#include "pipeline/cli/client.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/status_screen.hpp"
#include "pipeline/control/signals.hpp"

namespace ringpipe::cli {
namespace {

// The terminal's other screen, with keys read one at a time.
class FullScreen {
 public:
  FullScreen() : has_keys_(tcgetattr(STDIN_FILENO, &saved_) == 0) {
    termios raw = saved_;
    raw.c_lflag &= ~(ICANON | ECHO);
    if (has_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &raw);
    std::fputs("\033[?1049h\033[?25l\033[?7l", stdout);
  }
  FullScreen(const FullScreen&) = delete;
  FullScreen& operator=(const FullScreen&) = delete;
  ~FullScreen() {
    std::fputs("\033[?7h\033[?25h\033[?1049l", stdout);
    std::fflush(stdout);
    if (has_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &saved_);
  }

  static void show(std::vector<std::string> lines) {
    winsize size{};
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row > 0 &&
        lines.size() > size.ws_row) {
      std::erase(lines, "");
      lines.resize(std::min<std::size_t>(lines.size(), size.ws_row));
    }
    lines.front() += "; q quits";
    fmt::print("\033[H{}\033[J", fmt::join(lines, "\033[K\n"));
  }
  [[nodiscard]] int keys() const { return has_keys_ ? STDIN_FILENO : -1; }

 private:
  termios saved_{};
  bool has_keys_;
};

}  // namespace

int top(const Options& options) {
  const Signals signals{SIGINT, SIGTERM, SIGHUP};
  std::optional<FullScreen> screen;
  Json before = Json::object();
  for (std::uint64_t frame = 1;; ++frame) {
    Json now = ask(options.socket, {{"command", "status"}}).json;
    if (!screen && isatty(STDOUT_FILENO) != 0) screen.emplace();
    const std::vector<std::string> lines = status_lines(now, before, Detail::brief);
    screen ? FullScreen::show(lines) : fmt::print("{}\n\n", fmt::join(lines, "\n"));
    if (std::fflush(stdout) != 0 || frame == options.count) return 0;
    before = std::move(now);

    std::array<pollfd, 2> events{
        {{signals.descriptor(), POLLIN, 0}, {screen ? screen->keys() : -1, POLLIN, 0}}};
    poll(events.data(), events.size(), static_cast<int>(options.interval * 1000));
    char key = 0;
    if (events[0].revents != 0 ||
        (events[1].revents != 0 && (read(STDIN_FILENO, &key, 1) != 1 || key == 'q')))
      return 0;
  }
}

}  // namespace ringpipe::cli
