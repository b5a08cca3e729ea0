package envelope

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
)

// SNPCertificates finds the VCEK and the VLEK, if any, in the certificate table
// that an SNP host hands to its guests.
func SNPCertificates(table []byte) (vcek, vlek []byte, err error) {
	const entrySize = 24 // a GUID, an offset and a length
	for entries := table; len(entries) >= entrySize; entries = entries[entrySize:] {
		offset, length := uint64(binary.LittleEndian.Uint32(entries[16:])), uint64(binary.LittleEndian.Uint32(entries[20:]))
		if offset == 0 && length == 0 {
			return vcek, vlek, nil
		}
		if offset+length > uint64(len(table)) {
			break
		}
		switch hex.EncodeToString(entries[:16]) {
		case "63da758de6644564adc5f4b93be8accd":
			vcek = table[offset : offset+length]
		case "a8074bc2a25a483eaae639c045a0b8a1":
			vlek = table[offset : offset+length]
		}
	}
	return nil, nil, errors.New("the bytes after the SNP report are not a certificate table")
}
