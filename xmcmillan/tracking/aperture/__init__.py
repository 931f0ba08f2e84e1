"""The first loss along rays: the dynamic aperture and the momentum acceptance."""
