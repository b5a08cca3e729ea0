package bolt

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"
)

// This file checks the structure of a database before bbolt reads it. bbolt would follow
// a damaged link in circles, or believe a damaged size, until memory ran out.

// The header of each of bbolt's pages.
const (
	pageIDOffset       = 0
	pageKindOffset     = 8
	pageCountOffset    = 10 // of elements
	pageOverflowOffset = 12 // how many of the following pages belong to this one
	pageHeaderSize     = 16
)

// The kinds of page.
const (
	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
)

// The file begins with two meta pages, which commits write in turn. The offsets are from the end of the page's header.
const (
	metaPages          = 2
	metaRootOffset     = 16
	metaFreelistOffset = 32
	metaTxOffset       = 48
	metaChecksumOffset = 56
	metaSize           = 64
)

// The elements that follow the header of a branch or a leaf.
const (
	elementSize       = 16
	branchChildOffset = 8

	leafFlagsOffset     = 0
	leafPositionOffset  = 4 // where the key is, counted from the element; the value follows the key
	leafKeySizeOffset   = 8
	leafValueSizeOffset = 12

	// The value of a leaf element with bucketFlag is a bucket's header, which begins with the id of its root page.
	bucketFlag       = 0x01
	bucketHeaderSize = 16
)

// The list of free pages.
const (
	pageIDSize = 8
	// countInFirstElement is in the header of a list whose count does not fit there.
	countInFirstElement = 0xffff
)

var nativeEndian = binary.NativeEndian

// checkPages checks the meta pages, the list of free pages and the tree.
func checkPages(f *os.File, pageSize int) error {
	meta, err := readNewestMeta(f, pageSize)
	if err != nil {
		return err
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	c := pageChecker{file: f, pageSize: uint64(pageSize), seen: make([]bool, info.Size()/int64(pageSize))}
	if err := c.checkFreelist(nativeEndian.Uint64(meta[metaFreelistOffset:])); err != nil {
		return err
	}
	return c.checkTree(nativeEndian.Uint64(meta[metaRootOffset:]))
}

// readNewestMeta requires both meta pages to be intact. With only one, bbolt would
// silently go back to the commit before the last, and so might undo a revocation.
func readNewestMeta(f *os.File, pageSize int) ([]byte, error) {
	var newest []byte
	for page := range metaPages {
		meta := make([]byte, metaSize)
		if _, err := f.ReadAt(meta, int64(page*pageSize+pageHeaderSize)); err != nil {
			return nil, err
		}
		sum := fnv.New64a()
		sum.Write(meta[:metaChecksumOffset])
		if sum.Sum64() != nativeEndian.Uint64(meta[metaChecksumOffset:]) {
			return nil, fmt.Errorf("header page %d fails its checksum", page)
		}
		if newest == nil || nativeEndian.Uint64(meta[metaTxOffset:]) > nativeEndian.Uint64(newest[metaTxOffset:]) {
			newest = meta
		}
	}
	return newest, nil
}

// A pageChecker reads each page at most once.
type pageChecker struct {
	file     *os.File
	pageSize uint64
	seen     []bool // by page id, for all of the file
}

func kindOf(page []byte) uint16  { return nativeEndian.Uint16(page[pageKindOffset:]) }
func countOf(page []byte) uint64 { return uint64(nativeEndian.Uint16(page[pageCountOffset:])) }

// read returns a page with its overflow pages.
func (c pageChecker) read(id uint64) ([]byte, error) {
	pagesInFile := uint64(len(c.seen))
	if id >= pagesInFile || c.seen[id] {
		return nil, fmt.Errorf("page %d lies outside the file, or is linked twice", id)
	}
	c.seen[id] = true
	page, err := c.readPages(id, 1)
	if err != nil {
		return nil, err
	}
	overflow := uint64(nativeEndian.Uint32(page[pageOverflowOffset:]))
	if nativeEndian.Uint64(page[pageIDOffset:]) != id || id+overflow >= pagesInFile {
		return nil, fmt.Errorf("page %d has a damaged header", id)
	}
	if overflow == 0 {
		return page, nil
	}
	return c.readPages(id, 1+overflow)
}

func (c pageChecker) readPages(first, count uint64) ([]byte, error) {
	pages := make([]byte, count*c.pageSize)
	_, err := c.file.ReadAt(pages, int64(first*c.pageSize))
	return pages, err
}

func (c pageChecker) checkFreelist(id uint64) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	count := countOf(page)
	if count == countInFirstElement {
		count = nativeEndian.Uint64(page[pageHeaderSize:])
	}
	maxCount := uint64(len(page)-pageHeaderSize) / pageIDSize
	if kindOf(page) != freelistPage || count > maxCount {
		return fmt.Errorf("the list of free pages, on page %d, is damaged", id)
	}
	return nil
}

// checkTree checks a page and all pages below it.
func (c pageChecker) checkTree(id uint64) error {
	page, err := c.read(id)
	if err != nil {
		return err
	}
	kind := kindOf(page)
	if kind != branchPage && kind != leafPage {
		return fmt.Errorf("page %d is of the wrong kind", id)
	}
	if pageHeaderSize+countOf(page)*elementSize > uint64(len(page)) {
		return fmt.Errorf("page %d has a damaged header", id)
	}
	for i := range countOf(page) {
		element := page[pageHeaderSize+i*elementSize:]
		if kind == branchPage {
			err = c.checkTree(nativeEndian.Uint64(element[branchChildOffset:]))
		} else {
			err = c.checkLeafElement(id, element)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkLeafElement takes the page with an id, from one of its elements to its end.
func (c pageChecker) checkLeafElement(id uint64, element []byte) error {
	field := func(offset int) uint64 { return uint64(nativeEndian.Uint32(element[offset:])) }
	valueStart := field(leafPositionOffset) + field(leafKeySizeOffset)
	valueEnd := valueStart + field(leafValueSizeOffset)
	if valueEnd > uint64(len(element)) {
		return fmt.Errorf("a value on page %d lies outside the page", id)
	}
	if field(leafFlagsOffset)&bucketFlag == 0 {
		return nil
	}
	return c.checkBucket(id, element[valueStart:valueEnd])
}

// checkBucket takes a bucket's value on the page with an id.
func (c pageChecker) checkBucket(id uint64, value []byte) error {
	damaged := fmt.Errorf("a bucket on page %d is damaged", id)
	if len(value) < bucketHeaderSize {
		return damaged
	}
	if root := nativeEndian.Uint64(value); root != 0 {
		return c.checkTree(root)
	}
	// A small bucket has no root page. Its one leaf follows its header.
	inline := value[bucketHeaderSize:]
	if len(inline) < pageHeaderSize || kindOf(inline) != leafPage {
		return damaged
	}
	return nil
}
