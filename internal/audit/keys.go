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

	"golang.org/x/mod/sumdb/note"
)

// A LogID names one server's log.
type LogID uint32

func (id LogID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

// A position is a place in a log. Segments count from 1.
type position struct {
	segment uint32
	offset  int64
}

// keyName is that of the key in signed notes. A log's origin adds its id.
const keyName = "vouchsafe-audit"

func origin(id LogID) string { return keyName + "/" + id.String() }

type keys struct {
	signer   note.Signer
	verifier note.Verifier
	public   string
	ids      cipher.Block
}

func deriveKeys(secret []byte) (*keys, error) {
	material, err := hkdf.Key(sha256.New, secret, nil, "vouchsafe audit keys", 64)
	if err != nil {
		return nil, err
	}
	private, public, errGenerate := note.GenerateKey(bytes.NewReader(material[:32]), keyName)
	signer, errSigner := note.NewSigner(private)
	verifier, errVerifier := note.NewVerifier(public)
	ids, errIDs := aes.NewCipher(material[32:])
	return &keys{signer, verifier, public, ids}, errors.Join(errGenerate, errSigner, errVerifier, errIDs)
}

// id is one AES block, so that it finds its record in one read, and tells others nothing about the server's traffic.
func (k *keys) id(log LogID, at position) string {
	var block [aes.BlockSize]byte
	binary.BigEndian.PutUint32(block[0:], uint32(log))
	binary.BigEndian.PutUint32(block[4:], at.segment)
	binary.BigEndian.PutUint64(block[8:], uint64(at.offset))
	k.ids.Encrypt(block[:], block[:])
	return hex.EncodeToString(block[:])
}

// salt is the id of a place that no log has, so nobody without the key can know it.
func (k *keys) salt(log LogID, at position) string {
	return k.id(log, position{at.segment, at.offset | 1<<48})
}

func (k *keys) locate(id string) (log LogID, at position, ok bool) {
	block, err := hex.DecodeString(id)
	if err != nil || len(block) != aes.BlockSize {
		return 0, at, false
	}
	k.ids.Decrypt(block, block)
	at = position{binary.BigEndian.Uint32(block[4:]), int64(binary.BigEndian.Uint64(block[8:]))}
	return LogID(binary.BigEndian.Uint32(block)), at, at.offset>>32 == 0
}

func (k *keys) sign(text string) (string, error) {
	signed, err := note.Sign(&note.Note{Text: text}, k.signer)
	return string(signed), err
}

func openNote(signed string, verifier note.Verifier) (string, error) {
	opened, err := note.Open([]byte(signed), note.VerifierList(verifier))
	if err != nil {
		return "", errors.New("it is not signed by this installation's audit key")
	}
	return opened.Text, nil
}
