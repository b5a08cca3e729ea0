package env

// IsHex reports whether the claim's value is text of hex digits, such as a digest or "snp.policy".
func (c *Claim) IsHex() bool {
	switch c.spelling.(type) {
	case digest, imageDigest, hexNumber:
		return true
	default:
		return false
	}
}
