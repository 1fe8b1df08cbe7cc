// Checksum offload and segmentation offload (GSO, TSO) in software: fills in a pending checksum, or
// cuts a super-frame into the packets that it stands for. Needs nothing of DPDK.
#pragma once

#include <optional>

#include "stages/packet/parser.hpp"

namespace ringpipe {

// Completes the checksum at `start + offset`, which covers the frame from `start`.
void finish_checksum(MutableBytes frame, std::size_t start, std::size_t offset);

// Makes `headers` right for `payload` in every layer. `trace` lists them, and ends with TCP or UDP.
void set_lengths_and_checksums(MutableBytes headers, const Trace& trace, Bytes payload);

class Segmenter {
 public:
  struct Segment {
    Bytes headers;
    Bytes payload;
  };

  // `transport` is where the header of `protocol`, TCP or UDP, is, or 0 if the kernel did not say.
  // None if there is no such header. The frame is edited, and must outlive the result.
  static std::optional<Segmenter> of(MutableBytes frame, Layer protocol, std::size_t transport,
                                     std::size_t payload_size);

  // For TCP segments that a capturing host had merged: packets of at most `largest` bytes. None for
  // anything else.
  static std::optional<Segmenter> to_fit(MutableBytes frame, std::size_t largest);

  [[nodiscard]] std::size_t remaining() const {
    return (frame_.size() - header_size_ + payload_size_ - 1) / payload_size_ - index_;
  }
  // Valid until the next call.
  Segment next();

 private:
  Bytes frame_;
  Trace trace_;
  std::size_t header_size_ = 0;
  std::size_t payload_size_ = 0;
  std::size_t index_ = 0;
  std::array<std::uint8_t, 1024> headers_{};
};

}  // namespace ringpipe
