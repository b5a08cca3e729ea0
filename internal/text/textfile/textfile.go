// Package textfile reads the files that people write, however their editor saved them.
//
// It guarantees the same text with or without a byte-order mark, in UTF-8 or
// UTF-16, and with any line ending; and an error, not a guess, for anything else.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is far above any policy, configuration or evidence.
const MaxSize = 16 << 20

// ReadBytes returns a file as it is. The path "-" is stdin.
func ReadBytes(path string, stdin io.Reader) ([]byte, error) {
	source := stdin
	if path != "-" || stdin == nil {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		source = f
	}
	data, err := io.ReadAll(io.LimitReader(source, MaxSize+1))
	if len(data) > MaxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, MaxSize>>20)
	}
	return data, err
}

// Read returns a file as UTF-8 with LF line endings. The path "-" is stdin.
func Read(path string, stdin io.Reader) ([]byte, error) {
	data, err := ReadBytes(path, stdin)
	if err != nil {
		return nil, err
	}
	text, err := Decode(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}

// Decode returns text as UTF-8 with LF line endings.
func Decode(data []byte) ([]byte, error) {
	text, err := toUTF8(data)
	if err != nil {
		return nil, err
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	// This finds bytes that are not UTF-8, and also what toUTF8 could not convert.
	invalid := bytes.IndexRune(text, utf8.RuneError)
	if invalid >= 0 {
		return nil, fmt.Errorf("line %d is not UTF-8 or UTF-16; save the file as UTF-8", lineAt(text, invalid))
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("it is not text")
	}
	return text, nil
}

// lineAt returns the number of the line that has the byte at offset.
func lineAt(text []byte, offset int) int {
	return 1 + bytes.Count(text[:offset], []byte("\n"))
}

// Byte-order marks.
const (
	bomUTF32LE = "\xff\xfe\x00\x00"
	bomUTF32BE = "\x00\x00\xfe\xff"
	bomUTF16LE = "\xff\xfe"
	bomUTF16BE = "\xfe\xff"
)

// toUTF8 converts UTF-16 and UTF-32, and returns anything else as it is.
func toUTF8(data []byte) ([]byte, error) {
	startsWith := func(mark string) bool { return bytes.HasPrefix(data, []byte(mark)) }
	// Without a mark, UTF-16 shows by the zero halves of the ASCII that every such file begins with.
	var looksUTF16LE, looksUTF16BE bool
	if len(data) >= 4 {
		looksUTF16LE = data[0] != 0 && data[1] == 0 && data[2] != 0 && data[3] == 0
		looksUTF16BE = data[0] == 0 && data[1] != 0 && data[2] == 0 && data[3] != 0
	}
	var detected encoding.Encoding
	switch {
	case startsWith(bomUTF32LE), startsWith(bomUTF32BE):
		detected = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM)
	case startsWith(bomUTF16LE), looksUTF16LE:
		detected = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case startsWith(bomUTF16BE), looksUTF16BE:
		detected = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	default:
		return data, nil
	}
	return detected.NewDecoder().Bytes(data)
}

// ReadEither reads a file that may be binary, or text in any encoding.
func ReadEither(path string, stdin io.Reader) ([]byte, error) {
	content, err := ReadBytes(path, stdin)
	if err != nil {
		return nil, err
	}
	if text, err := Decode(content); err == nil {
		return text, nil
	}
	return content, nil
}
