package audit

import (
	"bufio"
	"bytes"
	"io"
	"iter"
	"os"
	"slices"
)

// This file reads a segment's lines without decoding them.

const (
	blockSize   = 64 << 10
	maxLineSize = 64 << 20
)

// A rawLine is a line without its newline. Its text is valid only until the next line is read.
type rawLine struct {
	offset int64
	text   []byte
}

// end returns the offset of the next line.
func (r rawLine) end() int64 { return r.offset + int64(len(r.text)) + 1 }

func firstLine(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return lineAt(file, 0)
}

// lineAt returns the line that begins at an offset, without its newline.
func lineAt(file *os.File, offset int64) ([]byte, error) {
	const firstSize, growth = 4 << 10, 8
	for size := firstSize; ; size *= growth {
		block := make([]byte, size)
		n, err := file.ReadAt(block, offset)
		text, _, complete := bytes.Cut(block[:n], []byte("\n"))
		if complete {
			return text, nil
		}
		if err != nil {
			return nil, err
		}
	}
}

// splitCompleteLines is a [bufio.SplitFunc]. Unlike [bufio.ScanLines], it keeps a
// carriage return, which is part of what is hashed, and drops a last line that has no newline.
func splitCompleteLines(data []byte, _ bool) (advance int, text []byte, err error) {
	end := bytes.IndexByte(data, '\n')
	if end < 0 {
		return 0, nil, nil
	}
	return end + 1, data[:end], nil
}

// linesForward yields the complete lines between two offsets.
func linesForward(file *os.File, from, to int64) iter.Seq2[rawLine, error] {
	return func(yield func(rawLine, error) bool) {
		lines := bufio.NewScanner(io.NewSectionReader(file, from, to-from))
		lines.Buffer(make([]byte, blockSize), maxLineSize)
		lines.Split(splitCompleteLines)
		offset := from
		for lines.Scan() {
			raw := rawLine{offset: offset, text: lines.Bytes()}
			offset = raw.end()
			if !yield(raw, nil) {
				return
			}
		}
		if err := lines.Err(); err != nil {
			yield(rawLine{}, err)
		}
	}
}

// linesBackward yields the lines before an offset, the last first.
func linesBackward(file *os.File, before int64) iter.Seq2[rawLine, error] {
	return func(yield func(rawLine, error) bool) {
		r := backwardReader{file: file, offset: before}
		for r.offset > 0 || len(r.pending) > 0 {
			raw, ok := r.takeLastLine()
			if ok {
				if !yield(raw, nil) {
					return
				}
				continue
			}
			if err := r.readEarlier(); err != nil {
				yield(rawLine{}, err)
				return
			}
		}
	}
}

// A backwardReader reads a file in blocks, towards its start.
type backwardReader struct {
	file *os.File
	// pending is what has been read and not yet taken: the file from offset up to the end of a line.
	pending []byte
	offset  int64
}

// takeLastLine returns false if the start of the last pending line has not been read yet.
func (r *backwardReader) takeLastLine() (rawLine, bool) {
	if len(r.pending) == 0 {
		return rawLine{}, false
	}
	withoutNewline := r.pending[:len(r.pending)-1]
	start := bytes.LastIndexByte(withoutNewline, '\n') + 1
	if start == 0 && r.offset > 0 {
		return rawLine{}, false
	}
	r.pending = r.pending[:start]
	return rawLine{offset: r.offset + int64(start), text: withoutNewline[start:]}, true
}

// readEarlier puts a block before what is pending. For a long line, it doubles what is pending.
func (r *backwardReader) readEarlier() error {
	kept := len(r.pending)
	added := int(min(r.offset, int64(max(blockSize, kept))))
	r.pending = slices.Grow(r.pending, added)[:added+kept]
	copy(r.pending[added:], r.pending[:kept])
	r.offset -= int64(added)
	if _, err := r.file.ReadAt(r.pending[:added], r.offset); err != nil {
		return err
	}
	if len(r.pending) > maxLineSize {
		return bufio.ErrTooLong
	}
	return nil
}
