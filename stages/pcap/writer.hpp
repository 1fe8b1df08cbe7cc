// Writes a `write` port's chunks to its file or pipe, and rotates the file.
#pragma once

#include "stages/packet/ticket_trail.hpp"
#include "stages/pcap/chunk_writer.hpp"
#include "stages/pcap/output_file.hpp"
#include "stages/pcap/preamble.hpp"

namespace ringpipe::pcap {

class Writer final : public ChunkWriter {
 public:
  // A `live` writer begins its file at `start`, and tries again after a failure: space may be
  // freed, or a pipe get a new reader. A file job's leaves the file alone until there is a packet
  // for it.
  Writer(OutputFile& file, Format format, Preamble& preamble, bool live, Reports reports)
      : ChunkWriter("write", live ? live_chunks : file_chunks, std::move(reports)),
        file_(file),
        format_(format),
        preamble_(preamble),
        live_(live) {}
  ~Writer() override { stop(); }

 private:
  struct Place {
    std::uint64_t packets = 0, bytes = 0;
  };

  void run() override;
  std::optional<std::unique_ptr<Chunk>> next_chunk();
  void follow_reader();
  void rotate_quiet_file();
  std::size_t write_chunk(Chunk& chunk);
  void note_written(const Chunk& chunk, std::size_t count);
  void follow_pipe();
  void await_last_reading();
  void doubt_unread(std::size_t unread);
  std::size_t records_for_this_file(Bytes records);
  bool begin_file(bool has_packets);
  bool write_preamble(Bytes bytes);
  std::size_t write_all(Bytes bytes);
  void report_failure();

  OutputFile& file_;
  Format format_;
  Preamble& preamble_;
  bool live_;
  bool begun_ = false;
  bool broken_ = false;
  bool failing_ = false;
  bool reader_left_ = false;          // and nothing has been written since
  std::optional<Time> first_packet_;  // of the current file
  Time rotate_at_ = never;
  Place end_, checkpoint_;  // the second is an earlier end, which a pipe's reader has yet to pass
  std::size_t unread_at_failure_ = 0;
  TicketTrail trail_;  // only for a pipe
};

}  // namespace ringpipe::pcap
