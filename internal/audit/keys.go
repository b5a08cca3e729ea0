package audit

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"

	"golang.org/x/mod/sumdb/note"
)

// A LogID names one server's log.
type LogID uint32

func (id LogID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

func parseLogID(text string) (LogID, error) {
	id, err := strconv.ParseUint(text, 16, 32)
	return LogID(id), err
}

// A position is a place in a log. Segments count from 1.
type position struct {
	segment uint32
	offset  int64
}

// keyName names the key in signed notes.
const keyName = "vouchsafe-audit"

// origin is the first line of a log's checkpoints.
func origin(id LogID) string { return keyName + "/" + id.String() }

// keys are derived from [Options.Key].
type keys struct {
	signer   note.Signer
	verifier note.Verifier
	public   string
	// idCipher encrypts positions into the ids of records.
	idCipher cipher.Block
}

func deriveKeys(secret []byte) (*keys, error) {
	const signingSeedSize, idKeySize = 32, 32
	material, err := hkdf.Key(sha256.New, secret, nil, "vouchsafe audit keys", signingSeedSize+idKeySize)
	if err != nil {
		return nil, err
	}
	private, public, err := note.GenerateKey(bytes.NewReader(material[:signingSeedSize]), keyName)
	if err != nil {
		return nil, err
	}
	signer, err := note.NewSigner(private)
	if err != nil {
		return nil, err
	}
	verifier, err := note.NewVerifier(public)
	if err != nil {
		return nil, err
	}
	idCipher, err := aes.NewCipher(material[signingSeedSize:])
	if err != nil {
		return nil, err
	}
	return &keys{signer: signer, verifier: verifier, public: public, idCipher: idCipher}, nil
}

// Where the parts of a record's id are, in the block that is encrypted.
const (
	idLogStart     = 0
	idSegmentStart = 4
	idOffsetStart  = 8
)

const (
	// offsetBits bounds the offset in a valid id. Random text nearly always decrypts to a larger one.
	offsetBits = 32
	// saltBit moves an offset beyond that bound.
	saltBit = 1 << 48
)

// id returns the id of the record at a position. It is the position, encrypted as one AES
// block, so the server finds the record in one read, and others learn nothing about its traffic.
func (k *keys) id(log LogID, at position) string {
	var block [aes.BlockSize]byte
	binary.BigEndian.PutUint32(block[idLogStart:], uint32(log))
	binary.BigEndian.PutUint32(block[idSegmentStart:], at.segment)
	binary.BigEndian.PutUint64(block[idOffsetStart:], uint64(at.offset))
	k.idCipher.Encrypt(block[:], block[:])
	return hex.EncodeToString(block[:])
}

// salt is the id of a position that no log has, so nobody without the key can know it.
func (k *keys) salt(log LogID, at position) string {
	return k.id(log, position{segment: at.segment, offset: at.offset | saltBit})
}

// locate is the reverse of id.
func (k *keys) locate(id string) (log LogID, at position, ok bool) {
	block, err := hex.DecodeString(id)
	if err != nil || len(block) != aes.BlockSize {
		return 0, position{}, false
	}
	k.idCipher.Decrypt(block, block)
	log = LogID(binary.BigEndian.Uint32(block[idLogStart:]))
	at.segment = binary.BigEndian.Uint32(block[idSegmentStart:])
	at.offset = int64(binary.BigEndian.Uint64(block[idOffsetStart:]))
	return log, at, at.offset>>offsetBits == 0
}

func (k *keys) sign(text string) (string, error) {
	signed, err := note.Sign(&note.Note{Text: text}, k.signer)
	return string(signed), err
}

// openNote returns the text of a signed note.
func openNote(signed string, verifier note.Verifier) (string, error) {
	opened, err := note.Open([]byte(signed), note.VerifierList(verifier))
	if err != nil {
		return "", errors.New("it is not signed by this installation's audit key")
	}
	return opened.Text, nil
}
