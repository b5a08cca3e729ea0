package envelope

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
)

// An entry of the certificate table, in AMD's GHCB specification. The table ends with an empty entry.
const (
	entryGUIDSize = 16
	entryOffsetAt = 16
	entryLengthAt = 20
	entrySize     = 24

	vcekGUID = "63da758de6644564adc5f4b93be8accd"
	vlekGUID = "a8074bc2a25a483eaae639c045a0b8a1"
)

// SNPCertificates finds the VCEK and the VLEK, if any, in the certificate table
// that an SNP host hands to its guests.
func SNPCertificates(table []byte) (vcek, vlek []byte, err error) {
	for entries := table; len(entries) >= entrySize; entries = entries[entrySize:] {
		// With 64 bits, their sum cannot overflow.
		offset := uint64(binary.LittleEndian.Uint32(entries[entryOffsetAt:]))
		length := uint64(binary.LittleEndian.Uint32(entries[entryLengthAt:]))
		if offset == 0 && length == 0 {
			return vcek, vlek, nil
		}
		if offset+length > uint64(len(table)) {
			break
		}
		switch hex.EncodeToString(entries[:entryGUIDSize]) {
		case vcekGUID:
			vcek = table[offset : offset+length]
		case vlekGUID:
			vlek = table[offset : offset+length]
		}
	}
	return nil, nil, errors.New("the bytes after the SNP report are not a certificate table")
}
