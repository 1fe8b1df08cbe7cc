#include "stages/pcap/compression.hpp"

#include <algorithm>
#include <stdexcept>

#include <bzlib.h>
#include <fmt/core.h>
#include <lz4frame.h>
#include <lzma.h>
#include <zlib.h>
#include <zstd.h>

#include "config/text.hpp"

namespace ringpipe::pcap {
namespace {

using Packed = std::vector<std::uint8_t>;

constexpr int gzip_window = 15 + 16;
// What zstd's own tool allows by default, and twice what `xz -9` needs.
constexpr unsigned window_bits = 27;

void require(bool done) {
  if (!done) throw std::bad_alloc();
}

// zlib, libbz2 and liblzma all keep their place in a structure with these four fields.
template <typename Stream, typename Call>
auto run(Stream& stream, Bytes& input, MutableBytes& output, Call call) {
  stream.next_in =
      reinterpret_cast<decltype(stream.next_in)>(const_cast<std::uint8_t*>(input.data()));
  stream.avail_in = input.size();
  stream.next_out = reinterpret_cast<decltype(stream.next_out)>(output.data());
  stream.avail_out = output.size();
  const auto status = call();
  input = input.last(stream.avail_in);
  output = output.last(stream.avail_out);
  return status;
}

class Gzip final : public Decoder {
 public:
  Gzip() { require(inflateInit2(&stream_, gzip_window) == Z_OK); }
  ~Gzip() override { inflateEnd(&stream_); }

  bool step(Bytes& input, MutableBytes& output) override {
    const int status = run(stream_, input, output, [&] { return inflate(&stream_, Z_NO_FLUSH); });
    if (status == Z_OK || status == Z_BUF_ERROR || status == Z_STREAM_END)
      return status == Z_STREAM_END;
    throw std::runtime_error(stream_.msg != nullptr ? stream_.msg : "unknown");
  }

  static void encode(Bytes plain, Packed& packed) {
    z_stream stream{};
    require(deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, gzip_window, 8, Z_DEFAULT_STRATEGY) ==
            Z_OK);
    packed.resize(deflateBound(&stream, plain.size()));
    MutableBytes room{packed};
    const int status = run(stream, plain, room, [&] { return deflate(&stream, Z_FINISH); });
    deflateEnd(&stream);
    require(status == Z_STREAM_END);
    packed.resize(packed.size() - room.size());
  }

 private:
  z_stream stream_{};
};

class Zstd final : public Decoder {
 public:
  Zstd() {
    require(context_ != nullptr);
    ZSTD_DCtx_setParameter(context_, ZSTD_d_windowLogMax, window_bits);
  }
  ~Zstd() override { ZSTD_freeDCtx(context_); }

  bool step(Bytes& input, MutableBytes& output) override {
    ZSTD_inBuffer in{input.data(), input.size(), 0};
    ZSTD_outBuffer out{output.data(), output.size(), 0};
    const std::size_t status = ZSTD_decompressStream(context_, &out, &in);
    input = input.subspan(in.pos);
    output = output.subspan(out.pos);
    if (ZSTD_isError(status) != 0) throw std::runtime_error(ZSTD_getErrorName(status));
    return status == 0;
  }

  static void encode(Bytes plain, Packed& packed) {
    packed.resize(ZSTD_compressBound(plain.size()));
    const std::size_t size = ZSTD_compress(packed.data(), packed.size(), plain.data(), plain.size(),
                                           ZSTD_CLEVEL_DEFAULT);
    require(ZSTD_isError(size) == 0);
    packed.resize(size);
  }

 private:
  ZSTD_DCtx* context_ = ZSTD_createDCtx();
};

class Lz4 final : public Decoder {
 public:
  Lz4() { require(LZ4F_createDecompressionContext(&context_, LZ4F_VERSION) == 0); }
  ~Lz4() override { LZ4F_freeDecompressionContext(context_); }

  bool step(Bytes& input, MutableBytes& output) override {
    std::size_t read = input.size(), written = output.size();
    const std::size_t status =
        LZ4F_decompress(context_, output.data(), &written, input.data(), &read, nullptr);
    if (LZ4F_isError(status) != 0) throw std::runtime_error(LZ4F_getErrorName(status));
    input = input.subspan(read);
    output = output.subspan(written);
    return status == 0;
  }

  static void encode(Bytes plain, Packed& packed) {
    packed.resize(LZ4F_compressFrameBound(plain.size(), nullptr));
    const std::size_t size =
        LZ4F_compressFrame(packed.data(), packed.size(), plain.data(), plain.size(), nullptr);
    require(LZ4F_isError(size) == 0);
    packed.resize(size);
  }

 private:
  LZ4F_dctx* context_ = nullptr;
};

class Xz final : public Decoder {
 public:
  Xz() { require(lzma_stream_decoder(&stream_, std::uint64_t{1} << window_bits, 0) == LZMA_OK); }
  ~Xz() override { lzma_end(&stream_); }

  bool step(Bytes& input, MutableBytes& output) override {
    const lzma_ret status =
        run(stream_, input, output, [&] { return lzma_code(&stream_, LZMA_RUN); });
    if (status == LZMA_OK || status == LZMA_BUF_ERROR || status == LZMA_STREAM_END)
      return status == LZMA_STREAM_END;
    throw std::runtime_error(status == LZMA_MEMLIMIT_ERROR
                                 ? "it needs more memory than the limit of 128 MiB"
                                 : "it is corrupt");
  }

  static void encode(Bytes plain, Packed& packed) {
    constexpr std::uint32_t preset =
        1;  // whose dictionary is larger than any piece that is written
    packed.resize(lzma_stream_buffer_bound(plain.size()));
    std::size_t size = 0;
    require(lzma_easy_buffer_encode(preset, LZMA_CHECK_CRC32, nullptr, plain.data(), plain.size(),
                                    packed.data(), &size, packed.size()) == LZMA_OK);
    packed.resize(size);
  }

 private:
  lzma_stream stream_{};
};

class Bzip2 final : public Decoder {
 public:
  Bzip2() { require(BZ2_bzDecompressInit(&stream_, 0, 0) == BZ_OK); }
  ~Bzip2() override { BZ2_bzDecompressEnd(&stream_); }

  bool step(Bytes& input, MutableBytes& output) override {
    const int status = run(stream_, input, output, [&] { return BZ2_bzDecompress(&stream_); });
    if (status != BZ_OK && status != BZ_STREAM_END) throw std::runtime_error("it is corrupt");
    return status == BZ_STREAM_END;
  }

  static void encode(Bytes plain, Packed& packed) {
    constexpr int block_in_100_kb = 4;
    packed.resize(plain.size() + plain.size() / 100 + 600);  // the library's stated bound
    auto size = static_cast<unsigned>(packed.size());
    require(BZ2_bzBuffToBuffCompress(reinterpret_cast<char*>(packed.data()), &size,
                                     const_cast<char*>(reinterpret_cast<const char*>(plain.data())),
                                     plain.size(), block_in_100_kb, 0, 0) == BZ_OK);
    packed.resize(size);
  }

 private:
  bz_stream stream_{};
};

template <typename Format>
constexpr Compression row(std::string_view name, std::string_view magic,
                          std::array<std::string_view, 2> extensions) {
  return {name, magic, extensions,
          []() -> std::unique_ptr<Decoder> { return std::make_unique<Format>(); }, Format::encode};
}

constexpr std::array compressions{
    row<Gzip>("gzip", "\x1f\x8b", {".gz", ".gzip"}),
    row<Zstd>("zstd", "\x28\xb5\x2f\xfd", {".zst", ".zstd"}),
    row<Zstd>("zstd", "\x50\x2a\x4d\x18",
              {".zst", ".zstd"}),  // pzstd starts with a skippable frame
    row<Lz4>("lz4", "\x04\x22\x4d\x18", {".lz4", ".lz4"}),
    row<Xz>("xz", "\xfd\x37\x7a\x58", {".xz", ".xz"}),
    row<Bzip2>("bzip2", "BZh", {".bz2", ".bzip2"}),
};

std::string extension_of(std::string_view path) {
  return config::lower_case(path.substr(std::min(path.rfind('.'), path.size())));
}

const Compression* with_extension(const std::string& extension) {
  const auto* const found = std::ranges::find_if(compressions, [&](const Compression& it) {
    return std::ranges::count(it.extensions, extension) != 0;
  });
  return found == compressions.end() ? nullptr : found;
}

}  // namespace

const Compression* compression_by_content(Bytes start) {
  const std::string_view text{reinterpret_cast<const char*>(start.data()), start.size()};
  const auto* const found = std::ranges::find_if(
      compressions, [&](const Compression& it) { return text.starts_with(it.magic); });
  return found == compressions.end() ? nullptr : found;
}

const Compression* compression_by_name(std::string_view path) {
  const std::string extension = extension_of(path);
  for (const std::string_view other :
       {".zip", ".7z", ".rar", ".br", ".lz", ".lzma", ".lzo", ".z", ".sz", ".tgz"}) {
    if (extension == other)
      throw std::runtime_error(fmt::format(
          "ringpipe does not write {} files; it writes .gz, .zst, .lz4, .xz and .bz2", other));
  }
  return with_extension(extension);
}

std::string_view without_compression(std::string_view path) {
  return with_extension(extension_of(path)) != nullptr ? path.substr(0, path.rfind('.')) : path;
}

}  // namespace ringpipe::pcap
