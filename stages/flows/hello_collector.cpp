#include "stages/flows/hello_collector.hpp"

#include "stages/packet/protocols.hpp"

namespace ringpipe {

using Status = Hello::Status;

std::size_t HelloCollector::bytes() { return (first_datagram + datagram_buffers) * sizeof(Buffer); }

void HelloCollector::Buffer::reset(const FlowEntry& its_flow, bool is_from_dst,
                                   std::uint32_t its_start) {
  flow = &its_flow;
  from_dst = is_from_dst;
  has_start = false;
  start = its_start;
  length = number = 0;
  needed = 1;
  present = {};
}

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

// Returns how many bytes there are from the start up to the first gap.
std::size_t HelloCollector::Buffer::measure() {
  for (std::size_t run = 1; run != 0 && length < longest_hello; length += run) {
    const std::size_t place = (start + length) % longest_hello;
    run = std::countr_one(present[place / 64] >> place % 64);
  }
  return std::min(length, longest_hello);
}

// Null if the flow has none, or another flow has taken it since.
HelloCollector::Buffer* HelloCollector::buffer_of(FlowEntry& flow) {
  if (flow.hello.buffer == 0) return nullptr;
  Buffer& buffer = buffers_[flow.hello.buffer];
  if (buffer.flow == &flow) return &buffer;
  if (flow.hello.buffer < first_guess) abandoned_.add(1);
  flow.hello.buffer = 0;
  return nullptr;
}

HelloCollector::Buffer& HelloCollector::take_buffer(FlowEntry& flow, bool is_sure, bool from_dst,
                                                    std::uint32_t start) {
  release(flow);
  flow.hello.buffer = (is_sure ? sure_ : guesses_).take();
  Buffer& buffer = buffers_[flow.hello.buffer];
  buffer.reset(flow, from_dst, start);
  return buffer;
}

void HelloCollector::release(FlowEntry& flow) {
  const std::uint16_t number = std::exchange(flow.hello.buffer, 0);
  if (number == 0 || buffers_[number].flow != &flow) return;
  buffers_[number].flow = nullptr;
  (number < first_guess ? sure_ : guesses_).give_back(number);
}

Hello HelloCollector::read(Buffer& buffer, bool even_in_part) {
  const std::size_t length = buffer.measure();
  if (length < buffer.needed && !even_in_part)
    return {buffer.needed > longest_hello ? Status::invalid : Status::incomplete};
  const std::size_t first = buffer.start % longest_hello;
  const std::size_t before_wrap = std::min(length, longest_hello - first);
  std::copy_n(&buffer.bytes[first], before_wrap, stream_.begin());
  std::copy_n(buffer.bytes.begin(), length - before_wrap, stream_.begin() + before_wrap);
  const Bytes stream = Bytes{stream_}.first(length);
  const Hello hello = buffer.flow->key.proto == ip_protocol::tcp
                          ? read_hello_records(stream, message_)
                          : read_hello(stream);
  buffer.needed = hello.needed;
  return hello;
}

// A name waits for the rest of its hello, unless what has come `is_all_there_is`.
std::string_view HelloCollector::conclude(FlowEntry& flow, const Hello& hello,
                                          bool is_all_there_is) {
  if (hello.status == Status::incomplete && (!is_all_there_is || hello.name.empty())) {
    if (flow.hello_looks == 0) flow.hello_looks = 1;
    return {};
  }
  release(flow);
  if (hello.status != Status::invalid) flow.hello_looks = 0;
  return hello.name;
}

std::string_view HelloCollector::finish(FlowEntry& flow) {
  Buffer& buffer = buffers_[flow.hello.buffer];
  const std::string_view name =
      buffer.flow == &flow && buffer.has_start ? read(buffer, true).name : "";
  release(flow);
  return name;
}

// For a payload that does not start a hello, but may have overtaken the one that does. After a SYN
// a gap in the client's sequence numbers shows that. Without one it is only a guess, which is made
// afresh each time that the other side speaks.
void HelloCollector::keep_in_case(FlowEntry& flow, bool from_dst, std::uint32_t sequence,
                                  Bytes payload) {
  Buffer* buffer = flow.hello.buffer != 0 ? &buffers_[flow.hello.buffer] : nullptr;
  const bool is_in_use = buffer != nullptr && buffer->from_dst == from_dst;
  const std::uint32_t guessed_start = sequence - longest_hello / 2;
  if (!flow.has_seen_syn()) {
    if (buffer != nullptr && !is_in_use) buffer->reset(flow, from_dst, guessed_start);
    if (buffer == nullptr) buffer = &take_buffer(flow, false, from_dst, guessed_start);
  } else if (from_dst) {
    if (buffer == nullptr && flow.hello_looks == looks_per_flow - 1)
      buffer = &take_buffer(flow, false, true, guessed_start);
  } else {
    const auto gap = static_cast<std::uint16_t>(sequence - flow.hello.next_sequence);
    if (gap == 0) flow.hello.next_sequence += payload.size();
    if (gap != 0 && gap < longest_hello && !is_in_use)
      buffer = &take_buffer(flow, true, false, sequence - gap);
  }
  if (buffer != nullptr && buffer->from_dst == from_dst) buffer->add(sequence, payload);
}

std::string_view HelloCollector::add_tcp(FlowEntry& flow, bool from_dst, const Arrival& arrival,
                                         Bytes payload) {
  Buffer* buffer = buffer_of(flow);
  if (buffer != nullptr && buffer->has_start) {
    // A server answers only a whole hello, so then the rest of it was missed.
    const bool is_answer = buffer->from_dst != from_dst;
    if (!is_answer) buffer->add(arrival.position, payload);
    const bool is_all = is_answer || arrival.is_cut();
    return conclude(flow, read(*buffer, is_all), is_all);
  }

  --flow.hello_looks;
  const Bytes start = payload.subspan(preamble_size(payload));
  if (!may_start_hello(start)) {
    keep_in_case(flow, from_dst, arrival.position, payload);
    if (flow.hello_looks == 0) release(flow);
    return {};
  }
  if (const Hello whole = read_hello_records(start, message_); whole.status != Status::incomplete)
    return conclude(flow, whole);
  const std::uint32_t sequence = arrival.position + (payload.size() - start.size());
  if (buffer == nullptr || buffer->from_dst != from_dst ||
      sequence - buffer->start > longest_hello - longest_hello / 4)
    buffer = &take_buffer(flow, true, from_dst, sequence);
  buffer->has_start = true;
  buffer->start = sequence;
  buffer->add(sequence, start);
  return conclude(flow, read(*buffer, false), arrival.is_cut());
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

bool HelloCollector::opens_connection(const quic::Initial& initial, Time now) {
  return initial.is_whole && may_decrypt(now) &&
         quic::decrypt(initial, quic::client_keys(initial), message_).has_value();
}

// Nothing shows that the keys were right but that a hello comes out, so no buffer takes its bytes.
std::string_view HelloCollector::read_cut_initial(FlowEntry& flow, const quic::Initial& initial) {
  const std::optional<quic::Plaintext> plain =
      quic::decrypt(initial, quic::client_keys(initial), message_);
  ByteReader frames{plain ? plain->frames : Bytes{}};
  while (const std::optional<quic::CryptoFrame> frame = quic::next_crypto_frame(frames)) {
    const Hello hello = frame->offset == 0 ? read_hello(frame->bytes) : Hello{};
    if (!hello.name.empty()) return conclude(flow, hello, true);
  }
  return {};
}

std::string_view HelloCollector::add_udp(FlowEntry& flow, Bytes datagram, Time now) {
  --flow.hello_looks;
  // A short header comes only after the handshake, so then the rest of the hello was missed.
  if (!datagram.empty() && (datagram[0] & quic::long_header) == 0 && buffer_of(flow) != nullptr) {
    const std::string_view name = finish(flow);
    if (!name.empty()) flow.hello_looks = 0;
    return name;
  }
  while (const std::optional<quic::Initial> initial = quic::find_initial(datagram)) {
    datagram = datagram.subspan(initial->packet.size());
    if (!may_decrypt(now)) break;
    if (!initial->is_whole) return read_cut_initial(flow, *initial);
    // The first keys stay when the client takes up the server's id, and change after a Retry.
    Buffer* buffer = buffer_of(flow);
    std::optional<quic::Plaintext> plain;
    if (buffer != nullptr) plain = quic::decrypt(*initial, buffer->keys, message_, buffer->number);
    if (!plain) {
      const quic::Keys keys = quic::client_keys(*initial);
      plain = quic::decrypt(*initial, keys, message_, buffer != nullptr ? buffer->number : 0);
      if (!plain) break;
      buffer = &take_buffer(flow, true, false, 0);
      buffer->has_start = true;
      buffer->keys = keys;
    }
    buffer->number = std::max(buffer->number, plain->packet_number + 1);
    ByteReader reader{plain->frames};
    while (const std::optional<quic::CryptoFrame> frame = quic::next_crypto_frame(reader)) {
      if (frame->offset < longest_hello) buffer->add(frame->offset, frame->bytes);
    }
    const Hello hello = read(*buffer, false);
    const std::string_view name = conclude(flow, hello);
    if (hello.status != Status::incomplete) return name;
  }
  return flow.hello_looks == 0 ? finish(flow) : std::string_view{};
}

// An Initial can be decrypted only whole. Its fragments come close together, so few buffers do.
std::string_view HelloCollector::add_udp_fragment(FlowEntry& flow, std::uint32_t id,
                                                  std::uint32_t offset, Bytes part, Time now) {
  const std::span all{&buffers_[first_datagram], datagram_buffers};
  auto buffer = std::ranges::find_if(
      all, [&](const Buffer& known) { return known.flow == &flow && known.number == id; });
  if (buffer == all.end()) {
    buffer = all.begin() + (datagrams_.take() - first_datagram);
    buffer->reset(flow, false, 0);
    buffer->number = id;
  }
  buffer->add(offset, part);
  const Bytes datagram = Bytes{buffer->bytes}.first(buffer->measure());
  const std::optional<quic::Initial> initial = quic::find_initial(datagram);
  // A datagram costs the flow one look, however many pieces it has.
  if (initial ? !initial->is_whole : offset != 0) return {};
  buffer->flow = nullptr;
  datagrams_.give_back(first_datagram + (buffer - all.begin()));
  return add_udp(flow, datagram, now);
}

}  // namespace ringpipe
