#include "stages/ports/stream/stream_sink.hpp"

#include <cstring>

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "stages/pcap/format.hpp"

namespace ringpipe {
namespace {

using pcap::Format;

// While packets keep coming, they gather to this size or age for each system call.
constexpr std::size_t batch_size = std::size_t{128} << 10;
constexpr Time batch_time = millisecond;
constexpr Time retry_time = 100 * microsecond;

std::size_t captured_length(const Packet* packet) {
  return std::min(packet->pkt_len, Subscriber::snap_length);
}

std::size_t size_of(const Packet* packet) {
  return record_size(Format::pcap, {0, captured_length(packet), 0});
}

// Arkime takes no truncated record by default, so a packet is cut short only if it already was.
bool is_too_big(const Packet* packet) {
  return packet->pkt_len > Subscriber::snap_length && (packet->ol_flags & is_truncated) == 0;
}

}  // namespace

// In microseconds, since older readers take nothing else.
Subscriber::Subscriber(Socket its_socket, std::string its_address,
                       const SocketDiagnostics& diagnostics)
    : StreamPeer(std::move(its_socket), std::move(its_address)), watch_(socket, diagnostics) {
  // A backlog stays here, where it is counted, and not in the kernel.
  socket.try_set(IPPROTO_TCP, TCP_NOTSENT_LOWAT, static_cast<int>(4 * batch_size));
  socket.try_set(IPPROTO_TCP, TCP_NODELAY, 1);
  std::vector<std::uint8_t> header = pcap::file_header(Format::pcap, {});
  store(header.data(), pcap::pcap_microseconds);
  store(&header[pcap::snap_length_offset], snap_length);
  header_size_ = header.size();
  total_written_.set(total_added_ = header_size_);
  if (::send(socket.get(), header.data(), header.size(), MSG_NOSIGNAL) != std::ssize(header))
    hang_up(std::strerror(errno));
}

void Subscriber::check_progress(Time now) {
  is_stalled_ = watch_.check_for_stall(total_written_.get(), now);
  total_read_.set(watch_.read());
  if (is_stalled_ && watch_.has_vanished()) hang_up("its host no longer answers");
}

void Subscriber::note_close() {
  has_closed_in_order_ = watch_.check_orderly_close(total_written_.get());
  total_read_.set(watch_.read());
}

std::size_t Subscriber::kernel_bytes() const {
  return std::min<std::size_t>(watch_.unread(), total_written_.get() - header_size_);
}

bool Subscriber::has_room_for(const Packet* packet, std::size_t limit) const {
  return unsent() + size_of(packet) <= limit;
}

void Subscriber::add(Packet* packet) {
  if (end_ + size_of(packet) > memory) {
    std::memmove(&bytes_[0], &bytes_[counted_], unsent());
    end_ -= counted_;
    written_ -= std::exchange(counted_, 0);
  }
  const Time time = time_of(packet);
  const pcap::PacketRecord record{time - time % second + time % second / microsecond,
                                  captured_length(packet), wire_length(packet)};
  copy_bytes(packet, record.length, write_record(Format::pcap, record, &bytes_[end_]));
  end_ += size_of(packet);
  ++packets_;
  trail_.add(ticket_of(packet), total_added_ += size_of(packet));
}

// False if the kernel took nothing.
bool Subscriber::write_up_to(std::size_t end, Traffic& sent) {
  const ssize_t count = ::send(socket.get(), &bytes_[written_], end - written_, MSG_NOSIGNAL);
  if (count < 0 && errno != EAGAIN && errno != EINTR) hang_up(std::strerror(errno));
  if (count <= 0) return false;
  written_ += count;
  total_written_.add(count);
  std::size_t packets = 0;
  std::size_t bytes = 0;
  while (counted_ < written_) {
    const pcap::WrittenRecord record = written_record(Format::pcap, &bytes_[counted_]);
    if (counted_ + record.size > written_) break;
    counted_ += record.size;
    bytes += record.length;
    ++packets;
  }
  sent.add(packets, bytes);
  packets_ -= packets;
  if (counted_ == end_) counted_ = written_ = end_ = 0;
  return true;
}

void Subscriber::write(Traffic& sent, Time now) {
  if (unsent() == 0 || now < next_try_) return;
  write_up_to(end_, sent);
  is_blocked_ = unsent() != 0;
  if (is_blocked_) next_try_ = now + retry_time;
}

void Subscriber::abandon(const StreamBooks& books, bool has_other_peers) {
  if (std::exchange(is_abandoned_, true)) return;
  if (written_ != counted_ && !is_gone()) {
    constexpr int unlimited = std::numeric_limits<int>::max() / 2;
    const std::size_t end = counted_ + written_record(Format::pcap, &bytes_[counted_]).size;
    socket.try_set(IPPROTO_TCP, TCP_NOTSENT_LOWAT, unlimited);
    if (!write_up_to(end, books.sent) && socket.try_set(SOL_SOCKET, SO_SNDBUF, unlimited))
      write_up_to(end, books.sent);
  }
  const DropReason reason = is_gone() ? DropReason{"link_down"} : DropReason{"shutdown"};
  const std::uint64_t sent = total_added_ - unsent();
  books.lost[reason.index()].add(std::exchange(packets_, 0));
  counted_ = written_ = end_ = 0;

  // A peer on another host that broke off may
  // have acknowledged as much as Linux's largest receive buffer, and not read it.
  constexpr std::uint64_t largest_receive_buffer = 6 << 20;
  std::uint64_t safe = total_read_.get();
  if (is_gone() && !watch_.is_on_this_host() && !has_closed_in_order_)
    safe -= std::min(safe, largest_receive_buffer);
  const auto doubt = [&](Ticket ticket) { books.deliveries.doubt(ticket, books.port); };
  const auto lose = [&](Ticket ticket) {
    has_other_peers ? doubt(ticket) : books.deliveries.lose(ticket, books.port, reason);
  };
  const bool knows_the_lost = trail_.each_between(sent, total_added_, lose);
  if (!trail_.each_between(safe, sent, doubt) || !knows_the_lost)
    books.deliveries.doubt_all(books.port);
}

StreamSink::StreamSink(PeerMailbox& mailbox, StreamBooks books, bool waits)
    : mailbox_(mailbox), books_(books), waits_(waits) {
  peers_.reserve(2 * config::limits::stream_peers);
}

void StreamSink::follow_peers() {
  mailbox_.collect(peers_);
  std::size_t left = peers_.size();
  std::erase_if(peers_, [&](const std::shared_ptr<Subscriber>& peer) {
    if (!peer->is_gone()) return false;
    peer->abandon(books_, --left != 0);
    return true;
  });
}

void StreamSink::mark() {
  for (const auto& peer : peers_) peer->mark();
}

bool StreamSink::has_passed_mark() const {
  return std::ranges::all_of(peers_, &Subscriber::has_read_to_mark);
}

OffloadSupport StreamSink::offload_support() const {
  return {.mtu = Subscriber::snap_length - ethernet_header_size - vlan_tag_size,
          .resegments = true};
}

// With `when_full: wait`, a full port blocks the parse stages, which then cannot pass it over. So
// once it is stalled it takes what they hold for it into its spare memory.
std::size_t StreamSink::buffer_limit() const {
  return waits_ && std::ranges::all_of(peers_, &Subscriber::is_stalled) ? Subscriber::memory
                                                                        : Subscriber::most_unsent;
}

// The fastest peer sets the pace. A lossless run also waits for the others, while they read at all.
bool StreamSink::can_take(const Packet* packet, std::size_t limit) const {
  bool has_taker = false;
  for (const auto& peer : peers_) {
    const bool has_room = peer->has_room_for(packet, limit);
    if (waits_ && !has_room && !peer->is_stalled()) return false;
    has_taker = has_taker || has_room;
  }
  return has_taker;
}

Sink::Outcome StreamSink::send(Packets packets, std::uint64_t /*bytes*/) {
  follow_peers();
  if (peers_.empty()) return {.refused = DropReason{"link_down"}};
  if (is_too_big(packets.front())) return {.refused = DropReason{"too_big"}};
  const Time now = steady_time();
  const std::size_t limit = buffer_limit();
  std::size_t count = 0;
  std::size_t lost = 0;
  for (; count < packets.size() && !is_too_big(packets[count]) && can_take(packets[count], limit);
       ++count) {
    const std::size_t lost_before = lost;
    for (const auto& peer : peers_) {
      if (peer->has_room_for(packets[count], limit)) {
        peer->add(packets[count]);
      } else {
        peer->count_overflow();
        ++lost;
      }
    }
    if (lost != lost_before)
      books_.deliveries.lose(ticket_of(packets[count]), books_.port, DropReason{"ring_full"});
  }
  books_.copied.add(count * (peers_.size() - 1));
  books_.lost[DropReason{"ring_full"}.index()].add(lost);
  free_packets(packets.first(count));
  write(now - last_flush_ < batch_time ? batch_size : 0, now);
  return {count};
}

void StreamSink::write(std::size_t least, Time now) {
  std::size_t shortest = peers_.empty() ? 0 : Subscriber::most_unsent;
  for (const auto& peer : peers_) {
    if (peer->unsent() >= least) peer->write(books_.sent, now);
    shortest = std::min(shortest, peer->unsent());
  }
  if (least == 0) last_flush_ = now;
  books_.backlog.store(static_cast<double>(shortest) / Subscriber::most_unsent,
                       std::memory_order_relaxed);
}

bool StreamSink::flush(bool last) {
  follow_peers();
  const auto is_done = [](const auto& peer) { return peer->unsent() == 0; };
  if (std::ranges::all_of(peers_, is_done)) {
    books_.backlog.store(0, std::memory_order_relaxed);
  } else {
    const Time now = steady_time();
    write(last || now - last_flush_ >= batch_time ? 0 : batch_size, now);
    // One that has stopped reading does not hold up the end for the others.
    const auto is_over = [&](const auto& peer) { return is_done(peer) || peer->is_stalled(); };
    if (std::ranges::none_of(peers_, is_done) || !std::ranges::all_of(peers_, is_over))
      return false;
  }
  if (last && std::ranges::any_of(peers_, &Subscriber::is_awaited)) return false;
  for (std::size_t i = 0; last && i < peers_.size(); ++i)
    peers_[i]->abandon(books_, peers_.size() > 1);
  return true;
}

void StreamSink::prepare(Wait& wait) {
  wait.for_input(mailbox_.descriptor());
  for (const auto& peer : peers_) {
    if (peer->unsent() == 0) continue;
    peer->is_blocked() ? wait.for_output(peer->socket.get()) : wait.at_most(batch_time);
  }
}

}  // namespace ringpipe
