// The headers of links, tags and tunnels. MAC addresses in them are replaced, and what is free in
// form, as options and metadata are, is blanked.
#pragma once

#include "stages/anonymize/frame_editor.hpp"
#include "stages/packet/layer_table.hpp"

namespace ringpipe::anonymize {

// For a header that the parser has read from `at` to `end`. False for a layer that has no case
// here, so one that is added to the parser is cut off until it gets one.
bool rewrite_wrapper(FrameEditor& editor, Layer wrapper, std::size_t at, std::size_t end,
                     bool is_over_udp);

// How much may stay of a header at which the parser stopped.
std::size_t harmless_start(const FrameEditor& editor, Layer wrapper, std::size_t at);

}  // namespace ringpipe::anonymize
