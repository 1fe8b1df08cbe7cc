#include "stages/flows/hello_collector.hpp"

namespace ringpipe {

using Status = Hello::Status;

std::size_t HelloCollector::bytes() { return (1 + sure_buffers + guess_buffers) * sizeof(Buffer); }

// What lies outside the window is left out.
void HelloCollector::Buffer::add(std::uint32_t position, Bytes part) {
  const std::int64_t offset = static_cast<std::int32_t>(position - start);
  const std::int64_t end = std::min<std::int64_t>(offset + std::ssize(part), longest_hello);
  for (std::int64_t at = std::max<std::int64_t>(offset, 0); at < end;) {
    const std::size_t place = (start + at) % longest_hello;
    const std::size_t count = std::min<std::size_t>(end - at, 64 - place % 64);
    std::copy_n(&part[at - offset], count, &bytes[place]);
    present[place / 64] |= ~std::uint64_t{0} >> (64 - count) << place % 64;
    at += static_cast<std::int64_t>(count);
  }
}

HelloCollector::Buffer* HelloCollector::buffer_of(FlowEntry& flow) {
  if (flow.hello.buffer == 0) return nullptr;
  Buffer& buffer = buffers_[flow.hello.buffer];
  if (buffer.flow == &flow) return &buffer;
  if (flow.hello.buffer <= sure_buffers) abandoned_.add(1);
  flow.hello.buffer = 0;
  return nullptr;
}

HelloCollector::Buffer& HelloCollector::take_buffer(FlowEntry& flow, bool is_sure, bool from_dst,
                                                    std::uint32_t start) {
  flow.hello.buffer = 1 + (is_sure ? sure_taken_++ % sure_buffers
                                   : sure_buffers + guesses_taken_++ % guess_buffers);
  Buffer& buffer = buffers_[flow.hello.buffer];
  buffer.flow = &flow;
  buffer.from_dst = from_dst;
  buffer.has_start = false;
  buffer.start = start;
  buffer.length = 0;
  buffer.needed = 1;
  buffer.present = {};
  return buffer;
}

Hello HelloCollector::read(Buffer& buffer, bool in_records) {
  for (std::size_t run = 1; run != 0 && buffer.length < longest_hello; buffer.length += run) {
    const std::size_t place = (buffer.start + buffer.length) % longest_hello;
    run = std::countr_one(buffer.present[place / 64] >> place % 64);
  }
  const std::size_t length = std::min(buffer.length, longest_hello);
  if (length < buffer.needed)
    return {buffer.needed > longest_hello ? Status::invalid : Status::incomplete};
  const std::size_t first = buffer.start % longest_hello;
  const std::size_t before_wrap = std::min(length, longest_hello - first);
  std::copy_n(&buffer.bytes[first], before_wrap, stream_.begin());
  std::copy_n(buffer.bytes.begin(), length - before_wrap, stream_.begin() + before_wrap);
  const Bytes stream = Bytes{stream_}.first(length);
  const Hello hello = in_records ? read_hello_records(stream, message_) : read_hello(stream);
  buffer.needed = hello.needed;
  return hello;
}

std::string_view HelloCollector::conclude(FlowEntry& flow, const Hello& hello) {
  if (hello.status != Status::incomplete) flow.hello.buffer = 0;
  if (hello.status == Status::complete) flow.hello_looks = 0;
  if (hello.status == Status::incomplete && flow.hello_looks == 0) flow.hello_looks = 1;
  return hello.name;
}

std::string_view HelloCollector::add_tcp(FlowEntry& flow, bool from_dst, std::uint32_t sequence,
                                         Bytes payload) {
  Buffer* buffer = buffer_of(flow);
  const bool is_under_way = buffer != nullptr && buffer->has_start;
  if (buffer != nullptr && buffer->from_dst != from_dst) buffer = nullptr;
  if (is_under_way) {
    if (buffer == nullptr) return {};
    buffer->add(sequence, payload);
    return conclude(flow, read(*buffer, true));
  }

  const bool is_first_payload = flow.hello_looks-- == looks_per_flow;
  if (!may_start_hello(payload)) {
    const bool follows_syn = (flow.tcp_flags & wire::Tcp::syn) != 0 && !from_dst;
    const auto gap = static_cast<std::uint16_t>(sequence - flow.hello.first_sequence);
    if (is_first_payload && (!follows_syn || gap != 0))
      buffer = &take_buffer(flow, follows_syn, from_dst,
                            follows_syn ? sequence - gap : sequence - longest_hello / 2);
    if (buffer != nullptr) buffer->add(sequence, payload);
    return {};
  }
  if (const Hello whole = read_hello_records(payload, message_); whole.status != Status::incomplete)
    return conclude(flow, whole);
  if (buffer == nullptr || sequence - buffer->start > longest_hello / 2)
    buffer = &take_buffer(flow, true, from_dst, sequence);
  buffer->has_start = true;
  buffer->start = sequence;
  buffer->add(sequence, payload);
  return conclude(flow, read(*buffer, true));
}

// A second's ration may be spent at once.
bool HelloCollector::may_decrypt(Time now) {
  if (!live_) return true;
  if (decrypted_until_ < now || decrypted_until_ > now + 2 * second) decrypted_until_ = now;
  if (decrypted_until_ > now + second) {
    abandoned_.add(1);
    return false;
  }
  decrypted_until_ += time_per_decryption;
  return true;
}

std::string_view HelloCollector::add_udp(FlowEntry& flow, Bytes datagram, Time now) {
  --flow.hello_looks;
  while (const std::optional<quic::Initial> initial = quic::find_initial(datagram)) {
    datagram = datagram.subspan(initial->packet.size());
    Buffer* buffer = buffer_of(flow);
    // The first keys stay when the client takes up the server's id, and change after a Retry.
    std::optional<Bytes> frames;
    if (!may_decrypt(now)) break;
    if (buffer != nullptr) frames = quic::decrypt(*initial, buffer->keys, message_);
    if (!frames) {
      const quic::Keys keys = quic::client_keys(*initial);
      frames = quic::decrypt(*initial, keys, message_);
      if (!frames) break;
      buffer = &take_buffer(flow, true, false, 0);
      buffer->keys = keys;
    }
    ByteReader reader{*frames};
    while (const std::optional<quic::CryptoFrame> frame = quic::next_crypto_frame(reader)) {
      if (frame->offset < longest_hello) buffer->add(frame->offset, frame->bytes);
    }
    const Hello hello = read(*buffer, false);
    const std::string_view name = conclude(flow, hello);
    if (hello.status != Status::incomplete) return name;
  }
  return {};
}

}  // namespace ringpipe
