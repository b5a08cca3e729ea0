package bolt

import (
	"encoding/binary"
	"fmt"
	"hash/fnv"
	"os"
)

// The layout of bbolt's pages.
const (
	pageHeader, elementSize              = 16, 16
	branchPage, leafPage, freelistPage   = 0x01, 0x02, 0x10
	metaRoot, metaFreelist, metaTx, sums = 16, 32, 48, 56
)

var native = binary.NativeEndian

// checkPages reads the file's structure before bbolt does, which would follow a
// damaged link in circles, or believe a damaged size, until memory ran out. It may panic.
func checkPages(f *os.File, pageSize int) error {
	var newest []byte
	// With one sound header, bbolt silently goes back to the commit before, which may have been a revocation.
	for page := range 2 {
		meta := make([]byte, sums+8)
		if _, err := f.ReadAt(meta, int64(page*pageSize+pageHeader)); err != nil {
			return err
		}
		sum := fnv.New64a()
		if sum.Write(meta[:sums]); sum.Sum64() != native.Uint64(meta[sums:]) {
			return fmt.Errorf("header page %d fails its checksum", page)
		}
		if newest == nil || native.Uint64(meta[metaTx:]) > native.Uint64(newest[metaTx:]) {
			newest = meta
		}
	}
	info, err := f.Stat()
	if err != nil {
		return err
	}
	w := pageWalk{f, uint64(pageSize), make([]bool, info.Size()/int64(pageSize))}
	if err := w.checkFreelist(native.Uint64(newest[metaFreelist:])); err != nil {
		return err
	}
	return w.checkTree(native.Uint64(newest[metaRoot:]))
}

type pageWalk struct {
	file *os.File
	size uint64
	seen []bool
}

func (w pageWalk) read(id uint64) ([]byte, error) {
	page, pages := make([]byte, w.size), uint64(len(w.seen))
	if id >= pages || w.seen[id] {
		return nil, fmt.Errorf("page %d lies outside the file, or is linked twice", id)
	}
	w.seen[id] = true
	_, err := w.file.ReadAt(page, int64(id*w.size))
	if overflow := uint64(native.Uint32(page[12:])); err == nil && (native.Uint64(page) != id || id+overflow >= pages) {
		err = fmt.Errorf("page %d has a damaged header", id)
	} else if err == nil && overflow > 0 {
		page = make([]byte, (1+overflow)*w.size)
		_, err = w.file.ReadAt(page, int64(id*w.size))
	}
	return page, err
}

func (w pageWalk) checkFreelist(id uint64) error {
	page, err := w.read(id)
	if err != nil {
		return err
	}
	count := uint64(native.Uint16(page[10:]))
	if count == 0xffff {
		count = native.Uint64(page[pageHeader:])
	}
	if native.Uint16(page[8:]) != freelistPage || count > uint64(len(page)-pageHeader)/8 {
		return fmt.Errorf("the list of free pages, on page %d, is damaged", id)
	}
	return nil
}

func (w pageWalk) checkTree(id uint64) error {
	page, err := w.read(id)
	if err != nil {
		return err
	}
	kind := native.Uint16(page[8:])
	if kind != branchPage && kind != leafPage {
		return fmt.Errorf("page %d is of the wrong kind", id)
	}
	for i := 0; i < int(native.Uint16(page[10:])) && err == nil; i++ {
		element := page[pageHeader+i*elementSize:]
		if kind == branchPage {
			err = w.checkTree(native.Uint64(element[8:]))
			continue
		}
		value := element[uint64(native.Uint32(element[4:]))+uint64(native.Uint32(element[8:])):][:native.Uint32(element[12:])]
		switch isBucket := native.Uint32(element)&1 != 0; {
		case isBucket && native.Uint64(value) != 0:
			err = w.checkTree(native.Uint64(value))
		case isBucket && native.Uint16(value[16+8:]) != leafPage: // a small bucket's page lies within it
			err = fmt.Errorf("a bucket on page %d is damaged", id)
		}
	}
	return err
}
