// Package textfile reads the files that people write, however their editor saved them.
//
// It guarantees the same text with or without a byte-order mark, in UTF-8 or
// UTF-16, and with any line ending; and an error, not a guess, for anything else.
package textfile

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxSize is far above any policy, configuration or evidence.
const MaxSize = 16 << 20

// ReadBytes returns a file as it is. The path "-" is stdin.
func ReadBytes(path string, stdin io.Reader) ([]byte, error) {
	if path != "-" || stdin == nil {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer f.Close()
		stdin = f
	}
	data, err := io.ReadAll(io.LimitReader(stdin, MaxSize+1))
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
	if data, err = Decode(data); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

// Decode returns text as UTF-8 with LF line endings.
func Decode(data []byte) (text []byte, err error) {
	starts := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	// Without a mark, UTF-16 shows by the zero halves of the ASCII that every such file begins with.
	ascii16 := func(zero int) bool {
		return len(data) >= 4 && data[zero] == 0 && data[2+zero] == 0 && data[1-zero] != 0 && data[3-zero] != 0
	}
	switch text = data; {
	case starts("\xff\xfe\x00\x00"), starts("\x00\x00\xfe\xff"):
		text, err = utf32.UTF32(utf32.LittleEndian, utf32.ExpectBOM).NewDecoder().Bytes(data)
	case starts("\xff\xfe"), ascii16(1):
		text, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case starts("\xfe\xff"), ascii16(0):
		text, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	}
	if err != nil {
		return nil, err
	}
	text = bytes.TrimLeft(text, "\uFEFF")
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	// This also finds bytes that are not UTF-8, and what the decoders above could not read.
	if i := bytes.IndexRune(text, utf8.RuneError); i >= 0 {
		return nil, fmt.Errorf("line %d is not UTF-8 or UTF-16; save the file as UTF-8", 1+bytes.Count(text[:i], []byte("\n")))
	}
	if bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("it is not text")
	}
	return text, nil
}

// ReadEither reads a file that may be binary, or text in any encoding.
func ReadEither(path string, stdin io.Reader) ([]byte, error) {
	content, err := ReadBytes(path, stdin)
	if text, errText := Decode(content); errText == nil {
		content = text
	}
	return content, err
}

// AddCerts adds the certificates in a PEM file to a pool.
func AddCerts(pool *x509.CertPool, path string) error {
	certs, err := Read(path, nil)
	if err == nil && !pool.AppendCertsFromPEM(unindent(certs)) {
		return fmt.Errorf("%s holds no PEM certificate", path)
	}
	return err
}

// KeyPair reads a certificate and its key from PEM files.
func KeyPair(certFile, keyFile string) (*tls.Certificate, error) {
	cert, errCert := Read(certFile, nil)
	key, errKey := Read(keyFile, nil)
	pair, err := tls.X509KeyPair(unindent(cert), unindent(key))
	if err := cmp.Or(errCert, errKey, err); err != nil {
		return nil, fmt.Errorf("reading the certificate %s and its key: %w", certFile, err)
	}
	return &pair, nil
}

var indent = regexp.MustCompile(`(?m)^[ \t]+`)

// unindent mends PEM that was pasted from an indented place.
func unindent(text []byte) []byte { return indent.ReplaceAll(text, nil) }
