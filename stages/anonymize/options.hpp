// The options of IP and TCP, and IPv6's extension headers. Addresses in them are replaced. An
// option that is not known keeps its type and length, and its value is blanked.
#pragma once

#include "stages/anonymize/frame_editor.hpp"

namespace ringpipe::anonymize {

// The addresses of a pseudo-header: a source route or a home address takes the place of IP's own.
struct Endpoints {
  Replacement src, dst;
};

void rewrite_ipv4_options(FrameEditor& editor, std::size_t at, std::size_t end, Endpoints& ends);
void rewrite_tcp_options(FrameEditor& editor, std::size_t at, std::size_t end);
// Rewrites one extension header, or AH, of the given protocol. False if its layout is not known.
bool rewrite_extension(FrameEditor& editor, std::uint8_t protocol, std::size_t at, std::size_t end,
                       Endpoints& ends);

}  // namespace ringpipe::anonymize
